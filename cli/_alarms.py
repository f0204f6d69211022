import asyncio
import getpass
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from phasord.cli._logs import printable
from phasord.cli._loop import run_until_stopped, until_done
from phasord.cli._options import option, with_option_groups
from phasord.cli._output import JsonOption, print_json, print_table, print_text
from phasord.cli._redis_options import ConfigOption, PrefixOption, UrlOption, find_redis

if TYPE_CHECKING:
    from phasord.daemon._alarms.history import Message, Search

SEVERITY_STYLES = {"critical": "bold red", "warning": "yellow", "info": "cyan"}
_HANDLE, _SEARCH = "Handling", "Searching"


@dataclass(frozen=True)
class Handling:
    acknowledge: Annotated[
        list[str] | None,
        option(_HANDLE, "Acknowledge an alarm and those grouped under it. Repeatable.", metavar="ID"),
    ] = None
    shelve: Annotated[
        list[str] | None,
        option(
            _HANDLE,
            "Stop alarms from paging for a time, with those that they explain: a subject such as source:north "
            "or 'channel:7/*', a kind, or an alarm's id. Repeatable.",
            metavar="PATTERN",
        ),
    ] = None
    duration: Annotated[
        str | None, option(_HANDLE, "How long to shelve, such as 90min or 3d. Default: 8h.", "--for")
    ] = None
    unshelve: Annotated[
        list[str] | None,
        option(_HANDLE, "End a shelf, by its pattern or its id. Repeatable.", metavar="PATTERN"),
    ] = None
    by: Annotated[
        str | None, option(_HANDLE, "Who does it. Default: your login. Alone, it finds what that person did.")
    ] = None
    comment: Annotated[str | None, option(_HANDLE, "Why. Shelving needs one.")] = None

    @property
    def is_asked(self) -> bool:
        return bool(self.acknowledge or self.shelve or self.unshelve)


@dataclass(frozen=True)
class Searching:
    history: Annotated[bool, option(_SEARCH, "List past changes instead of what stands.", "--history")] = (
        False
    )
    kind: Annotated[str | None, option(_SEARCH, "Only this kind of alarm. It also narrows --shelve.")] = None
    subject: Annotated[str | None, option(_SEARCH, "Only this subject; * stands for any text.")] = None
    start: Annotated[
        str | None,
        option(_SEARCH, "Only changes from this time on, in UTC: 2026-01-05 03:12, or -2h.", "--from"),
    ] = None
    end: Annotated[str | None, option(_SEARCH, "Only changes before this time.", "--to")] = None
    limit: Annotated[int, option(_SEARCH, "The history shows this many of the newest changes.", min=1)] = 200
    state_dir: Annotated[
        Path | None, option(_SEARCH, "The state folder with the history. Default: that of --config.")
    ] = None


def alarm_line(alarm: dict[str, Any]) -> tuple[str, str]:
    """One change as a line of text, with its style."""
    change = alarm.get("change", alarm["state"])
    text = f"{alarm['time'][11:23]}  {change:<12} {alarm['kind']}  {alarm['subject']}  {alarm['message']}"
    if change == "regrouped":
        text += f"  [{_grouping(alarm)}]"
    if change in ("acknowledged", "commented") and _signature(alarm):
        text += f"  [{_signature(alarm)}]"
    return text, SEVERITY_STYLES[alarm["severity"]] if alarm["state"] == "raised" else "dim"


@with_option_groups
def alarms(
    *,
    words: Annotated[
        list[str] | None,
        typer.Argument(help="Show only the alarms that mention all of these.", show_default=False),
    ] = None,
    config: ConfigOption = None,
    url: UrlOption = None,
    prefix: PrefixOption = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing each change.")] = False,
    as_json: JsonOption = False,
    handling: Handling,
    searching: Searching,
) -> None:
    """List, follow, acknowledge and shelve the alarms of a running daemon, and search their history."""
    from phasord.daemon._redis import console
    from phasord.daemon._redis.client import REDIS_ERRORS, stay_connected

    _check_options(handling, searching, follow)
    search = _search(words or [], handling, searching)
    if searching.history:
        _print_history(_history(config, url, prefix, searching, search), searching.limit, as_json)
        return
    server, keys = find_redis(config, url, prefix)

    def show(alarm: "Message") -> None:
        if not search.fits(alarm):
            return
        if as_json:
            print_json(alarm)
        else:
            text, style = alarm_line(alarm)
            print_text(f"{alarm['id']}  {text}", style)
        sys.stdout.flush()

    async def ask() -> list["Message"]:
        async with server.open() as client:
            if handling.is_asked:
                standing = await console.standing_alarms(client, keys)
                await console.ask_daemon(client, keys, _requests(handling, searching.kind, standing))
            return await console.with_present_values(
                client, keys, await console.standing_alarms(client, keys)
            )

    try:
        standing = asyncio.run(ask())
    except REDIS_ERRORS as error:
        raise OSError(f"Redis at {server}: {error}") from error
    if handling.shelve:
        _note_idle_shelves(standing)
    standing = list(filter(search.fits, standing))
    if follow:
        session = console.Follower(keys, show).session
        run_until_stopped(lambda stop: until_done(stay_connected(server, "alarms", session), stop))
    elif as_json:
        print_json({"alarms": standing})
    elif standing:
        _print_standing(standing)
    else:
        print_text("No alarm stands." if search == type(search)() else "No such alarm stands.")


def _check_options(handling: Handling, searching: Searching, follow: bool) -> None:
    from phasord.grid import InputError

    if searching.history and (follow or handling.is_asked):
        raise InputError("--history only searches; give --follow, --acknowledge or --shelve without it")
    if handling.comment and not handling.is_asked:
        raise InputError("--comment goes with --acknowledge, --shelve or --unshelve")
    if handling.duration and not handling.shelve:
        raise InputError("--for goes with --shelve")
    if handling.shelve and not (handling.comment or "").strip():
        raise InputError('--shelve needs a reason, such as --comment "PMU under repair"')
    if (handling.shelve or handling.unshelve) and searching.subject:
        raise InputError("give the subject as the pattern, and narrow it with --kind")


def _search(words: list[str], handling: Handling, searching: Searching) -> "Search":
    from phasord.daemon._alarms.alarm import utc_text
    from phasord.daemon._alarms.history import Search
    from phasord.daemon._alarms.shelves import Selection
    from phasord.grid._input.times import parse_span

    if handling.is_asked:
        return Search(words=tuple(words))
    span = parse_span(searching.start, searching.end)
    return Search(
        Selection.parse(searching.subject or "*", searching.kind or "*"),
        tuple(words),
        handling.by,
        utc_text(span.start_ns / 1e9) if searching.start else Search.start,
        utc_text(span.end_ns / 1e9) if searching.end else Search.end,
    )


def _requests(handling: Handling, kind: str | None, standing: list["Message"]) -> list[dict[str, object]]:
    """Checked here, since the daemon can only tell its log what is wrong with one."""
    from phasord.daemon._alarms.handling import USUAL_SHELVING_S, check_shelving, signature
    from phasord.daemon._alarms.shelves import SHELF, Selection
    from phasord.grid._input.errors import InputError, nearest
    from phasord.grid._input.times import parse_duration_s

    known = {alarm["id"]: alarm for alarm in standing}
    by, comment = signature(handling.by or _login(), handling.comment)

    def selected(pattern: str) -> Selection:
        if not (alarm := known.get(pattern)):
            return Selection.parse(pattern, kind)
        if alarm["kind"] == SHELF.name:
            return Selection(alarm["details"]["kinds"], alarm["details"]["subjects"])
        if alarm["owner"] == "flood":
            raise InputError(
                f"{pattern} heads a flood; shelve its kind, {alarm['kind']}, or its members' subjects"
            )
        return Selection(alarm["kind"], alarm["subject"])

    requests: list[dict[str, object]] = []
    for name in handling.acknowledge or ():
        if name not in known:
            raise InputError(f"no alarm {name!r} stands{nearest(name, known)}")
        requests.append({"id": name})
    for pattern in handling.shelve or ():
        duration_s = parse_duration_s("--for", handling.duration) if handling.duration else USUAL_SHELVING_S
        check_shelving(duration_s, comment)
        kinds, subjects = selected(pattern)
        requests.append({"shelve": subjects, "kind": kinds, "duration_s": duration_s})
    shelves = [selected(name) for name, alarm in known.items() if alarm["kind"] == SHELF.name]
    for pattern in handling.unshelve or ():
        if (selection := selected(pattern)) not in shelves:
            raise InputError(f"no shelf is {pattern!r}; give the id that `phasord alarms --kind shelf` lists")
        requests.append({"unshelve": selection.subjects, "kind": selection.kinds})
    return [request | {"by": by, "comment": comment} for request in requests]


def _login() -> str | None:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return getpass.getuser()
    return None


def _history(
    config: Path | None, url: str | None, prefix: str | None, searching: Searching, search: "Search"
) -> list["Message"]:
    """From the state folder, which outlives Redis, and from the stream, which has both daemons of a pair."""
    from phasord.daemon._alarms.history import read_history
    from phasord.daemon._loading import load_settings, state_folder
    from phasord.daemon._redis.client import REDIS_ERRORS
    from phasord.daemon._redis.console import stream_history

    async def from_stream() -> list["Message"]:
        server, keys = find_redis(config, url, prefix)
        async with server.open() as client:
            return await stream_history(client, keys, search, searching.limit)

    parts, failures = [], []
    lack = "for the lasting history, give --config or --state-dir"
    if folder := searching.state_dir or (config and state_folder(load_settings(config), config)):
        try:
            parts.append(search.latest(read_history(folder), searching.limit))
            lack = ""
        except OSError as error:
            lack = f"the history in {folder} cannot be read: {error.strerror}"
    if config or url or not folder:  # else the usual Redis may be some other daemon's
        try:
            parts.append(asyncio.run(from_stream()))
        except REDIS_ERRORS as error:
            failures.append(f"Redis: {error}")
    if not parts:
        raise OSError("; ".join([*failures, lack]))
    if lack:
        print(f"note: this is only what Redis holds; {printable(lack)}", file=sys.stderr)
    merged = sorted((message for part in parts for message in part), key=lambda message: message["time"])
    return search.latest(reversed(merged), searching.limit)


def _print_history(changes: list["Message"], limit: int, as_json: bool) -> None:
    if as_json:
        print_json({"alarms": changes})
    elif changes:
        title = (
            f"The newest {limit} changes; --limit shows more" if len(changes) == limit else "Alarm history"
        )
        columns = ["time", "id", "change", "severity", "kind", "subject", "message"]
        rows = ([*(x[name] for name in columns), _grouping(x), _signature(x)] for x in changes)
        print_table(title, [*columns, "group", "by"], rows)
    else:
        print_text("The history has no such change.")


def _print_standing(standing: list["Message"]) -> None:
    heads = {alarm["id"]: alarm for alarm in standing}
    rows = []
    for alarm in standing:
        head, present = heads.get(alarm["cause"]), alarm["present"] or {}
        is_shelved = head and head["kind"] == "shelf"
        text = alarm["message"]
        if present.get("message") and not text.startswith(present["message"].rstrip(".")):
            text += f". Now: {present['message']}" if text[-1:] != "." else f" Now: {present['message']}"
        elif present and not present["holds"]:
            text += " (gone now)"
        rows.append(
            [
                *(
                    alarm["id"],
                    alarm["since"],
                    alarm["severity"],
                    "shelved" if is_shelved else alarm["state"],
                ),
                *(f"└ {alarm['kind']}" if head else alarm["kind"], alarm["subject"]),
                *(alarm["value"], present.get("value"), text, _signature(alarm)),
            ]
        )
    columns = ["id", "since", "severity", "state", "kind", "subject", "value", "now", "message", "by"]
    print_table("Standing alarms", columns, rows)


def _grouping(alarm: dict[str, Any]) -> str:
    if alarm["cause"]:
        return f"under {alarm['cause']}"
    return "on its own again" if alarm["change"] == "regrouped" else ""


def _note_idle_shelves(standing: list["Message"]) -> None:
    """It may be meant for work to come, or be mistyped."""
    causes = {alarm["cause"] for alarm in standing}
    for alarm in standing:
        if alarm["kind"] == "shelf" and alarm["id"] not in causes:
            print(f"note: the shelf {alarm['id']} covers no alarm that stands now", file=sys.stderr)


def _signature(alarm: dict[str, Any]) -> str:
    """A shelf's sentence has its reason already."""
    is_told = alarm.get("change") == "shelved"
    return ": ".join(filter(None, (alarm.get("by"), None if is_told else alarm.get("comment"))))
