"""All that a user's program or configuration can depend on, as a set of one-line facts.

`python -m tests.support.surface` adds today's facts to the stored list. Run it at each release.
"""

import dataclasses
import enum
import inspect
import re
import typing
from contextlib import suppress

import typer
from pydantic import BaseModel

from docs.generate import declared, modules, public_modules
from phasord.cli._app import app
from phasord.daemon._alarms.engine import MESSAGE_FIELDS
from phasord.daemon._alarms.rules import AlarmKind
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._metrics import Metric
from phasord.daemon._settings.root import Settings
from phasord.daemon._table import table_in
from phasord.grid._input.tables import Row
from tests.support.data import ROOT

PINNED = ROOT / "tests/data/released/surface.txt"
NEEDS = " needs only: "


def surface():
    return {*_python(), *_commands(), *_configuration(), *_messages(), *_metrics()}


def broken(pinned, today):
    """The pinned facts that no longer hold. A call or a table may need less than it did, but not more."""
    needs = dict(fact.split(NEEDS) for fact in today if NEEDS in fact)

    def holds(fact):
        subject, _, needed = fact.partition(NEEDS)
        return fact in today or (subject in needs and set(needs[subject].split()) <= {"-", *needed.split()})

    return sorted(fact for fact in pinned if not holds(fact))


def exported():
    return {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in public_modules()
        for name in module.__all__
    }


def handed_out(value):
    """Our classes that the public signatures and fields of a function or a class mention."""
    parts = [value]
    if inspect.isclass(value):
        parts += [_function_of(member) for _, member in _members(value)] + [value.__init__]
    pending = []
    for part in parts:
        with suppress(TypeError, NameError):
            hints = typing.get_type_hints(part)
            pending += [hint for name, hint in hints.items() if not name.startswith("_")]
    while pending:
        hint = pending.pop()
        pending += hint if isinstance(hint, list) else typing.get_args(hint)
        if inspect.isclass(hint) and _is_ours(hint):
            yield hint


def _is_ours(value):
    return getattr(value, "__module__", "").startswith("phasord")


def _function_of(member):
    return next(
        (getattr(member, key) for key in ("fget", "func", "__func__") if hasattr(member, key)), member
    )


def _members(kind):
    own = {
        name: member for base in kind.__mro__[::-1] if _is_ours(base) for name, member in vars(base).items()
    }
    return [(name, member) for name, member in own.items() if not name.startswith(("_", "model_"))]


def _attributes(kind):
    if issubclass(kind, BaseModel):
        yield from kind.model_fields
    elif dataclasses.is_dataclass(kind):
        yield from (field.name for field in dataclasses.fields(kind))
    for base in filter(_is_ours, kind.__mro__):
        if inspect.isfunction(start := vars(base).get("__init__")):
            yield from re.findall(r"\bself\.(\w+)", _source(start))
    yield from (name for name, _ in _members(kind))


def _source(function):
    try:
        return inspect.getsource(function)
    except OSError:  # written by `dataclass`
        return ""


def _needs(subject, names):
    return f"{subject}{NEEDS}{' '.join(sorted(names)) or '-'}"


def _call(name, function):
    parameters = [
        each for each in inspect.signature(function).parameters.values() if each.name not in ("self", "cls")
    ]
    for position, each in enumerate(parameters):
        if not each.name.startswith("_"):
            yield f"python {name}({each.name})"
            if each.kind == each.POSITIONAL_OR_KEYWORD:
                yield f"python {name}({each.name}) at {position}"
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    required = (each.name for each in parameters if each.default is each.empty and each.kind not in variadic)
    yield _needs(f"python {name}()", (name for name in required if not name.startswith("_")))


def _python():
    for name, value in exported().items():
        yield f"python {name}"
        if inspect.isfunction(value):
            yield from _call(name, value)
        elif inspect.isclass(value) and _is_ours(value):
            yield from (f"python {name}.{each}" for each in _attributes(value) if not each.startswith("_"))
            if not issubclass(value, BaseException | enum.Enum):
                yield from _call(name, value)
            for key, member in _members(value):
                if inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
                    yield from _call(f"{name}.{key}", _function_of(member))


def _commands():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        subject = f"command phasord {name}".strip()
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        yield from (f"{subject} argument {position}" for position in range(len(arguments)))
        for each in command.params:
            if each not in arguments:
                yield from (f"{subject} {spelling}" for spelling in (*each.opts, *each.secondary_opts))
        required = (each for each in command.params if each.required)
        yield _needs(
            subject, (str(arguments.index(each)) if each in arguments else each.opts[0] for each in required)
        )


def _keys(subject, model):
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    yield _needs(subject, (name for name, field in fields.items() if field.is_required()))
    for name, field in fields.items():
        yield f"{subject}.{name}"
        for annotation in (field.annotation, *typing.get_args(field.annotation)):
            if typing.get_origin(annotation) is typing.Literal:
                yield from (f"{subject}.{name} = {choice}" for choice in typing.get_args(annotation))
        if inner := table_in(field.annotation):
            yield from _keys(f"{subject}.{name}", inner)


def _configuration():
    yield from _keys("key ", Settings)
    for analytic in ANALYTICS:
        yield from _keys(f"key .{analytic.topic}", analytic.settings_table)
    for module in modules("phasord.grid"):
        for value in vars(module).values():
            if inspect.isclass(value) and issubclass(value, Row) and value is not Row:
                yield from _keys(f"column {value.__name__.strip('_')}", value)


def _messages():
    topics = {analytic.topic: analytic.message_fields for analytic in ANALYTICS} | {"alarms": MESSAGE_FIELDS}
    yield from (f"message {topic}.{field}" for topic, fields in topics.items() for field in fields)
    yield from (f"alarm {kind.name}" for kind in declared(AlarmKind))


def _metrics():
    for metric in declared(Metric):
        yield f"metric {metric.name} {metric.type}"
        yield from (f"metric {metric.name} label {label}" for label in metric.labels)


if __name__ == "__main__":
    earlier = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("".join(f"{fact}\n" for fact in sorted({*earlier, *surface()})))
