"""Options that belong together reach their command as one dataclass."""

import inspect
import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import Any

import typer


def option(panel: str, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, **settings)


def flag(name: str) -> str:
    return "--" + name.removeprefix("accuracy_").replace("_", "-")


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a dataclass parameter as an option. Floats must be finite."""
    declared = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in declared.items() if is_dataclass(p.annotation)
    }
    options: list[inspect.Parameter] = []
    for name, parameter in declared.items():
        options += inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]

    @wraps(command)
    def gather(**values: Any) -> None:
        from phasord.grid import InputError

        for name, value in values.items():
            if isinstance(value, float) and not math.isfinite(value):
                raise InputError(f"{flag(name)} must be a number")
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    signature = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in options])
    gather.__signature__ = signature  # type: ignore[attr-defined]
    gather.__annotations__ = {one.name: one.annotation for one in options}
    return gather
