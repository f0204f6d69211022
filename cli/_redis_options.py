"""How `phasord alarms` and `phasord worker` find the daemon's Redis."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

import typer

if TYPE_CHECKING:
    from phasord.daemon._redis.client import Server
    from phasord.daemon._redis.keys import Keys

ConfigOption: TypeAlias = Annotated[
    Path | None, typer.Option(help="The daemon's configuration, to take its Redis from.")
]
UrlOption: TypeAlias = Annotated[
    str | None,
    typer.Option(help="The Redis server. Default: $PHASORD_REDIS_URL, else the usual embedded one."),
]
PrefixOption: TypeAlias = Annotated[
    str | None, typer.Option(help="The site's prefix, if not that of the configuration.")
]


def find_redis(config: Path | None, url: str | None, prefix: str | None) -> tuple["Server", "Keys"]:
    from phasord.daemon._loading import load_settings, state_folder
    from phasord.daemon._redis.client import configured_server
    from phasord.daemon._redis.embedded import find_embedded
    from phasord.daemon._redis.keys import Keys
    from phasord.daemon._settings.root import Settings

    settings = load_settings(config) if config else Settings()
    server = configured_server(settings.redis, url) or find_embedded(
        state_folder(settings, config) if config else None
    )
    return server, Keys(prefix or settings.prefix)
