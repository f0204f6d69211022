"""A site's calibration outside the daemon, for `phasord calibrate`."""

import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple
from zipfile import BadZipFile

import orjson

from phasord.daemon._analytics.calibration.analytic import CalibrationAnalytic
from phasord.daemon._history.learnt import read_learnt
from phasord.daemon._loading import state_folder
from phasord.daemon._recordings.merge import Arrival
from phasord.daemon._replay import Replay
from phasord.daemon._site import Site
from phasord.grid import InputError, Network

_TOPIC = CalibrationAnalytic.topic
_LONGEST_WAIT_S = 366 * 86_400.0


class SiteCalibration(NamedTuple):
    message: dict[str, Any]
    followed: Network
    """The network with its breakers and taps as they last stood."""


def calibrate_site(site: Site, arrivals: Iterable[Arrival] | None) -> SiteCalibration:
    """From recordings; or, with none, from the record that the daemon has saved, which is only read."""
    asked = {"enabled": True, "interval_s": _LONGEST_WAIT_S, "max_phasors": sys.maxsize}
    table = site.analytics[_TOPIC].model_copy(update=asked)
    messages: list[bytes] = []
    replay = Replay(
        replace(site, analytics={**site.analytics, _TOPIC: table}),
        [_TOPIC],
        lambda _, text: messages.append(text),
    )
    analytics, live = replay.pipeline.analytics, replay.pipeline.live
    if _TOPIC in analytics.off or live is None:
        raise InputError(f"there is nothing to calibrate: {analytics.off[_TOPIC]}")
    if arrivals is None:
        analytic, folder = analytics.running[_TOPIC].analytic, state_folder(site.settings, site.path)
        assert isinstance(analytic, CalibrationAnalytic)
        try:
            live.take_back(read_learnt(folder, "grid")[0])
            learnt, analytic.time_ns = read_learnt(folder, _TOPIC, analytic.learnt_version)
        except FileNotFoundError:
            raise InputError(
                f"the daemon has saved no record in {folder}; give recordings, or set `state_dir` to its folder"
            ) from None
        except (ValueError, KeyError, EOFError, BadZipFile) as error:
            raise InputError(f"the record that is saved in {folder} cannot be used: {error}") from None
        analytic.take_back(learnt)
        analytic.finish()
    else:
        replay.run(arrivals)
    if not messages:
        raise OSError("the fit failed")
    return SiteCalibration(orjson.loads(messages[-1]), live.switched)
