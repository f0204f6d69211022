"""Write docs/reference/ from the declarations in the code.  python -m docs.generate"""

import enum
import inspect
import json
import pkgutil
import re
import typing
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from phasord.cli._app import app
from phasord.daemon._alarms.engine import MESSAGE_FIELDS
from phasord.daemon._alarms.rules import AlarmKind, KindSettings
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._metrics import MAX_SERIES, Metric
from phasord.daemon._settings.root import Settings
from phasord.daemon._table import table_in
from phasord.grid import Channel
from phasord.grid._input.tables import Row

FOLDER = Path(__file__).parent / "reference"
_NOTICE = "<!-- Generated from the code by `make docs`. Edit the declarations, not this file. -->"
_PUBLIC_PACKAGES = (
    "phasord.protocol",
    "phasord.grid",
    "phasord.history",
    "phasord.simulator",
    "phasord.daemon.recordings",
)
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(
        "| " + " | ".join(str(cell).replace("|", "\\|") for cell in line) + " |" for line in lines
    )


def modules(package: str) -> Iterator[ModuleType]:
    yield (root := import_module(package))
    paths = getattr(root, "__path__", [])  # a plain module has none
    yield from (import_module(found.name) for found in pkgutil.walk_packages(paths, f"{package}."))


def public_modules() -> Iterator[ModuleType]:
    for package in _PUBLIC_PACKAGES:
        yield from (module for module in modules(package) if "._" not in module.__name__)


def declared(kind: type) -> list[Any]:
    """The module-level instances of a class in the daemon, also those in a tuple or a dictionary."""
    values = [value for module in modules("phasord.daemon") for value in vars(module).values()]
    values += [
        item
        for value in values
        if type(value) in (tuple, dict)
        for item in (value.values() if type(value) is dict else value)
    ]
    return sorted({value for value in values if isinstance(value, kind)}, key=repr)


def fields_of(model: type[BaseModel]) -> Iterator[list[str]]:
    for name, field in model.model_fields.items():
        if not table_in(field.annotation) or model is KindSettings:
            yield [f"`{field.alias or name}`", _default(field), _allowed(field), field.description or ""]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    return (
        ""
        if (value := field.get_default(call_default_factory=True)) in (None, (), {})
        else f"`{json.dumps(value, default=str)}`"
    )


def _allowed(field: FieldInfo) -> str:
    def choices(annotation: Any) -> list[str]:
        if typing.get_origin(annotation) is typing.Literal:
            return [f"`{choice}`" for choice in typing.get_args(annotation)]
        return (
            []
            if typing.get_origin(annotation) is dict
            else [each for inner in typing.get_args(annotation) for each in choices(inner)]
        )

    bounds = (
        f"{sign} {getattr(rule, key):g}"
        for rule in field.metadata
        for key, sign in _BOUNDS.items()
        if hasattr(rule, key)
    )
    return ", ".join([*choices(field.annotation), *bounds])


def _sections(path: str, model: type[BaseModel], is_list: bool = False) -> Iterator[str]:
    yield f"## `{'[' * is_list}[{path}]{']' * is_list}`" if path else "## Top level"
    yield table(["Key", "Default", "Allowed", "Meaning"], fields_of(model))
    for name, field in model.model_fields.items():
        if (inner := table_in(field.annotation)) and model is not KindSettings:
            origin = typing.get_origin(field.annotation)
            place = f"{path}.{name}".lstrip(".") + (
                f".{'KIND' if name == 'alarms' else 'NAME'}" if origin is dict else ""
            )
            yield from _sections(place, inner, origin in (tuple, list))


def configuration() -> Iterator[str]:
    yield "# Configuration"
    yield (
        "TOML. Paths are relative to the file, and an unknown key is an error.\n"
        "[`config/phasord.toml`](../../config/phasord.toml) is a commented example. SIGHUP applies every\n"
        "change but those to `state_dir`, `[redis]`, `[http]` and `[cluster]`."
    )
    yield from _sections("", Settings)
    for analytic in ANALYTICS:
        yield from _sections(analytic.topic, analytic.settings_table)


def tables() -> Iterator[str]:
    yield "# Columns of the tables"
    yield "[Input files](../inputs.md) says in which forms a table may be saved."
    rows = {
        value
        for module in modules("phasord.grid")
        for value in vars(module).values()
        if inspect.isclass(value) and issubclass(value, Row)
    }
    for model in sorted(rows - {Row}, key=lambda model: (model is not Channel, model.__name__)):
        yield f"## {re.sub('(?<=[a-z])(?=[A-Z])', ' ', model.__name__.strip('_').removesuffix('Row')).capitalize()}"
        yield inspect.cleandoc(model.__doc__ or "")
        yield table(["Column", "Default", "Allowed", "Meaning"], fields_of(model))


def messages() -> Iterator[str]:
    yield "# Messages"
    yield (
        "Each is one JSON object with `topic` and `time`, the data's own time in UTC, such as\n"
        '`2026-01-05T12:00:00.016667Z`. A bus is its number, a branch `"7-8-2"` (from, to, circuit) and a\n'
        'generator `"3-1"` (bus, unit). Angles lie in (-180, 180]. An *interval* is `{"value", "low",\n'
        '"high"}`, at 95 %. What cannot be known is `null`. [Redis and alarms](../alarms.md) says where\n'
        "messages go."
    )
    topics = {analytic.topic: analytic.message_fields for analytic in ANALYTICS} | {"alarms": MESSAGE_FIELDS}
    for topic, fields in topics.items():
        if fields:
            yield f"## `{topic}`"
            yield table(["Field", "Meaning"], ([f"`{name}`", meaning] for name, meaning in fields.items()))
    yield "## Kinds of alarm"
    yield "These are the defaults; `[alarms.KIND]` changes them. A kind with two rows has two detectors."
    columns = ["Kind", "Severity", "Low", "High", "Deadband", "Hold-off, s", "Clears after, s", "Meaning"]
    numbers = ("low", "high", "deadband", "hold_off_s", "clear_after_s")
    rows = (
        [
            f"`{kind.name}`",
            kind.severity,
            *(f"{value:g}" if (value := getattr(kind, name)) else "" for name in numbers),
            kind.meaning,
        ]
        for kind in declared(AlarmKind)
    )
    yield table(columns, rows)


def metrics() -> Iterator[str]:
    yield "# Metrics"
    yield (
        f"A value that is unknown is absent. A metric has at most {MAX_SERIES:,} series per kind of label; the\n"
        "rest are in the messages only. `phasord_process_*` are prometheus-client's usual figures for the\n"
        "daemon's process."
    )
    rows = (
        [f"`{metric.name}`", metric.type, ", ".join(metric.labels), metric.help]
        for metric in declared(Metric)
    )
    yield table(["Metric", "Type", "Labels", "Meaning"], rows)


def commands() -> Iterator[str]:
    yield "# Commands"
    yield (
        "Reports go to standard output; logs and progress go to standard error. The exit status is 0 on\n"
        "success, 1 on a failure while running, and 2 on bad input or usage. `phasord --verbose COMMAND` logs\n"
        "at debug level."
    )
    for name, command in typer.main.get_command(app).commands.items():
        yield f"## `phasord {name}`"
        yield inspect.cleandoc(command.help)
        rows = (
            [
                f"`{_spelling(each)}`",
                "required"
                if each.required
                else ""
                if each.default is None or each.default is False
                else f"`{each.default}`",
                " ".join((each.help or "").split()),
            ]
            for each in command.params
        )
        yield table(["Argument", "Default", "Meaning"], rows)


def _spelling(parameter: Any) -> str:
    is_option = parameter.param_type_name == "option"
    return ", ".join([*parameter.opts, *parameter.secondary_opts]) if is_option else parameter.name.upper()


def python() -> Iterator[str]:
    yield "# Python API"
    yield (
        "These names, with their members that have no leading underscore, keep working in later releases.\n"
        "Everything else, the rest of `phasord.daemon` and `phasord.kernels` included, is private. The page\n"
        "of each method has an example."
    )
    for module in public_modules():
        yield f"## `{module.__name__}`"
        yield inspect.cleandoc(module.__doc__ or "")
        yield table(["Name", "Meaning"], (_entry(name, getattr(module, name)) for name in module.__all__))


def _entry(name: str, value: Any) -> list[str]:
    is_ours = getattr(value, "__module__", "").startswith("phasord") and not (
        inspect.isclass(value) and issubclass(value, BaseException | int)
    )
    arguments = (
        f"({', '.join(inspect.signature(value).parameters)})"
        if is_ours and callable(value) and not issubclass(type(value), type(enum.Enum))
        else ""
    )
    if inspect.isclass(value) or inspect.isfunction(value):
        text = (vars(value).get("__doc__") if inspect.isclass(value) else value.__doc__) or ""
    else:  # a tuple of names, or a union of types
        members = typing.get_args(value) or value
        text = ", ".join(f"`{getattr(member, '__name__', member)}`" for member in members)
    summary = "" if text.startswith(f"{name}(") else " ".join(text.split("\n\n")[0].split())
    return [f"`{name}{arguments}`", summary]


def pages() -> dict[Path, str]:
    makers = (configuration, tables, messages, metrics, commands, python)
    return {
        FOLDER / f"{make.__name__}.md": "\n\n".join([_NOTICE, *filter(None, make())]) + "\n"
        for make in makers
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
