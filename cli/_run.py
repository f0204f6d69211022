import asyncio
import faulthandler
import signal
from pathlib import Path
from typing import Annotated

import typer

from phasord.cli._loop import run_until_stopped

_STANDARD_ERROR = 2  # by number, since a program that calls us may have replaced sys.stderr


def run(config: Annotated[Path, typer.Argument(help="The configuration file.")]) -> None:
    """Run the daemon. SIGHUP reloads the configuration; SIGTERM drains and stops it."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is something to reload
    # systemd's watchdog sends SIGABRT, and the log should then say where we hung.
    faulthandler.enable(_STANDARD_ERROR)

    async def serve(stop: asyncio.Event) -> None:
        from phasord.daemon._loading import load_site
        from phasord.daemon._service import Daemon
        from phasord.daemon._tasks import cancel, keep_running

        daemon, asked = Daemon(load_site(config)), asyncio.Event()

        async def reload_when_asked() -> None:
            while await asked.wait():
                asked.clear()
                await daemon.reload()

        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, asked.set)
        async with daemon.running():
            reloading = keep_running("reloading", reload_when_asked)
            await stop.wait()
            await cancel([reloading])

    run_until_stopped(serve)
