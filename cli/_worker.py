import asyncio
import time
from functools import partial

from phasord.cli._loop import run_until_stopped, wait_for
from phasord.cli._redis_options import ConfigOption, PrefixOption, UrlOption, find_redis

_FEED_WATCHDOG_EVERY_S = 0.5


def worker(config: ConfigOption = None, url: UrlOption = None, prefix: PrefixOption = None) -> None:
    """Take slow jobs from daemons that set `shared_workers`. Run one per spare core, on any host."""
    from phasord.daemon._cluster.jobs import Worker
    from phasord.daemon._redis.client import stay_connected
    from phasord.daemon._systemd import Notifier
    from phasord.daemon._tasks import cancel, keep_running

    server, keys = find_redis(config, url, prefix)

    async def serve(stop: asyncio.Event) -> None:
        taker = Worker(keys)
        working = keep_running("the worker", partial(stay_connected, server, "jobs", taker.session))
        notifier = Notifier()
        notifier.ready()
        while not await wait_for(stop, _FEED_WATCHDOG_EVERY_S):
            notifier.alive(time.monotonic())
        await cancel([working])
        await taker.stop(server)

    run_until_stopped(serve)
