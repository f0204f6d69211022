"""Reading a configuration and the files that it names, reporting all faults at once."""

import hashlib
import os
import tomllib
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from phasord.daemon._alarms.subjects import with_numbers
from phasord.daemon._analytics import ANALYTICS
from phasord.daemon._settings.root import GridSettings, Settings
from phasord.daemon._site import Grid, Site, file_digest
from phasord.daemon._table import table_in
from phasord.grid import InputError, ModelError, read_channels, read_network
from phasord.grid._channels import read_channel_rows
from phasord.grid._input.errors import Problem, Problems, explain, nearest
from phasord.grid._input.text import read_text
from phasord.grid.generators import read_machines

_Table = TypeVar("_Table", bound=BaseModel)


def load_site(path: Path | None, earlier: Grid | None = None) -> Site:
    """With no path, the defaults: no grid and no sources. An `earlier` grid serves again if it is unchanged."""
    problems = Problems(path)
    tables = _read_toml(path) if path else {}
    folder = path.absolute().parent if path else Path()
    analytics = {
        analytic.topic: _validated(
            analytic.settings_table, tables.pop(analytic.topic, {}), (analytic.topic,), folder, problems
        )
        for analytic in ANALYTICS
    }
    settings = _validated(Settings, tables, (), folder, problems)
    grid_settings = settings.grid if settings else _salvaged_grid(tables.get("grid"), folder)
    grid = None
    if grid_settings:
        with problems.gathering():
            made_from = grid_settings, _digests(grid_settings)
            is_unchanged = earlier and earlier.made_from == made_from
            grid = earlier if is_unchanged else replace(_load_grid(grid_settings, path), made_from=made_from)
    if settings and grid:
        names = [source.name for source in settings.source]
        for name in sorted({source for source, _ in grid.channels.pmus if source and names} - set(names)):
            problems.add(
                f"the channel map names the source {name!r}, which is not configured{nearest(name, names)}"
            )
        try:
            settings = settings.model_copy(update={"alarms": with_numbers(settings.alarms, grid.network)})
        except InputError as error:
            problems.add(str(error), field="alarms")
    problems.raise_any()
    assert settings
    return Site(settings, {topic: table for topic, table in analytics.items() if table}, grid, path)


def load_settings(path: Path) -> Settings:
    """The daemon's own tables alone, for a command that only needs to find its Redis."""
    problems = Problems(path)
    tables = {key: value for key, value in _read_toml(path).items() if key in Settings.model_fields}
    settings = _validated(Settings, tables, (), path.absolute().parent, problems)
    problems.raise_any()
    assert settings
    return settings


def state_folder(settings: Settings, path: Path | None) -> Path:
    if settings.state_dir:
        return settings.state_dir
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    # One folder per configuration file, so that two daemons of one user keep their alarms apart.
    digest = hashlib.blake2s(os.fsencode(path.resolve() if path else ""), digest_size=4).hexdigest()
    return home / "phasord" / f"{path.stem if path else 'default'}-{digest}"


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cure = (
            "; write paths with / or in 'single quotes'"
            if "escape" in str(error) or "hex" in str(error)
            else ""
        )
        raise InputError(Problem(f"not valid TOML: {error}{cure}", path)) from error


def _validated(
    model: type[_Table], values: Any, place: tuple[str, ...], folder: Path, problems: Problems
) -> _Table | None:
    try:
        return model.model_validate(values, context={"folder": folder})
    except ValidationError as error:
        for detail in error.errors():
            steps = [step for step in (*place, *detail["loc"]) if step != "[key]"]
            key = "".join(f"[{step + 1}]" if isinstance(step, int) else f".{step}" for step in steps).lstrip(
                "."
            )
            problems.add(_explain_key(model, detail), field=key)
        return None


def _explain_key(model: type[BaseModel], detail: Any) -> str:
    if detail["type"] == "extra_forbidden":
        known = _keys_at(model, detail["loc"][:-1])
        if model is Settings and len(detail["loc"]) == 1:
            known += [analytic.topic for analytic in ANALYTICS]
        return f"unknown key{nearest(detail['loc'][-1], known) or '; the keys here are ' + ', '.join(known)}"
    if detail["type"] == "tuple_type" and isinstance(detail["input"], dict):
        return f"this is a list of tables; write its heading as [[{detail['loc'][-1]}]]"
    if detail["type"] == "model_type":
        return f"this must be a table, such as [{'.'.join(map(str, detail['loc'])) or 'name'}]"
    return explain(detail)


def _keys_at(model: type[BaseModel], place: tuple[Any, ...]) -> list[str]:
    for step in place:
        if step in model.model_fields:
            model = table_in(model.model_fields[step].annotation) or model
    return list(model.model_fields)


def _salvaged_grid(values: Any, folder: Path) -> GridSettings | None:
    """The grid's files can be checked even if another key is wrong."""
    known = (
        {key: values[key] for key in GridSettings.model_fields if key in values}
        if isinstance(values, dict)
        else {}
    )
    return _validated(GridSettings, known, (), folder, Problems())


def _digests(settings: GridSettings) -> list[bytes]:
    """A CGMES model may be a folder."""
    paths = [settings.network, *sorted(settings.network.rglob("*")), settings.channels, settings.machines]
    return [file_digest(path) for path in paths if path]


def _load_grid(settings: GridSettings, path: Path | None) -> Grid:
    problems = Problems(path)
    try:
        network = read_network(settings.network, settings.default_base_kv)
    except InputError as error:
        in_map = Problems(settings.channels)
        with in_map.gathering():
            read_channel_rows(settings.channels, in_map, lambda name: 0)  # names cannot be checked
        raise InputError(*error.problems, *in_map.found) from None
    zero_injection = network.zero_injection() & settings.zero_injection
    for key, value in (("also_zero_injection", True), ("not_zero_injection", False)):
        for bus in getattr(settings, key):
            try:
                zero_injection[network.find_bus(bus)] = value
            except InputError as error:
                problems.add(str(error), field=f"grid.{key}")
    if settings.machines:
        with problems.gathering():
            read_machines(settings.machines, network)
    with problems.gathering():
        channels = read_channels(settings.channels, network)
    problems.raise_any()
    model_error = ModelError(**settings.model_error.model_dump()) if settings.model_error else None
    return Grid(network, channels, zero_injection, settings.machines, model_error)
