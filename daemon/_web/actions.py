"""Acknowledging and shelving from the page: the only routes that change anything."""

from typing import Literal

from aiohttp import web
from pydantic import BaseModel, ConfigDict, ValidationError

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._alarms.handling import USUAL_SHELVING_S, AlarmHandling
from phasord.daemon._alarms.shelves import SHELF, Selection
from phasord.daemon._web.access import Access
from phasord.grid import InputError


class _Action(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    action: Literal["acknowledge", "shelve", "unshelve"]
    id: str
    by: str | None = None
    comment: str | None = None
    duration_s: float = USUAL_SHELVING_S
    every_kind: bool = False
    """Shelve all alarms of this one's subject, and not only those of its kind."""


class AlarmActions:
    def __init__(self, alarms: AlarmEngine, handling: AlarmHandling, access: Access) -> None:
        self._alarms, self._handling, self._access = alarms, handling, access

    def add_routes(self, router: web.UrlDispatcher) -> None:
        router.add_post("/page/alarms", self._receive)

    async def _receive(self, request: web.Request) -> web.Response:
        self._access.require_token(request)
        try:
            asked = _Action.model_validate_json(await request.read())
            self._carry_out(asked, asked.by or self._access.reader(request))
        except ValidationError as error:
            first = error.errors()[0]
            raise web.HTTPBadRequest(text=": ".join([*map(str, first["loc"]), f"{first['msg']}\n"])) from None
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return web.Response(text="done\n")

    def _carry_out(self, asked: _Action, by: str | None) -> None:
        if not (alarm := self._alarms.groups.get(asked.id)):
            raise InputError("that alarm no longer stands")
        if (alarm.kind == SHELF.name) != (asked.action == "unshelve"):
            raise InputError("a shelf can only be ended, and only a shelf can")
        if asked.action == "acknowledge":
            self._handling.acknowledge(alarm.id, by, asked.comment)
        elif asked.action == "shelve":
            selection = Selection("*" if asked.every_kind else alarm.kind, alarm.subject)
            self._handling.shelve(selection, asked.duration_s, by, asked.comment)
        else:
            self._handling.unshelve(Selection.of_shelf(alarm), by, asked.comment)
