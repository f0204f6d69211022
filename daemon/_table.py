"""The base of every table in the configuration file. A key is declared once, with its meaning."""

from pathlib import Path
from typing import Annotated, Any, TypeAlias, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo


class SettingsTable(BaseModel):
    # Before 2.10, pydantic warns of any key that begins with `model_`.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=())


class AnalyticSettings(SettingsTable):
    enabled: bool = Field(True, description="When false, the analytic stays off even where it could run")


def table_in(annotation: Any) -> type[BaseModel] | None:
    """The table that a key holds, alone, optionally or as a list."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(table_in, get_args(annotation))), None)


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


RelativePath: TypeAlias = Annotated[Path, AfterValidator(_beside_the_file)]
"""A path that is relative to the configuration file."""
