"""A plant, its instruments and their streams together: a seeded source of frames."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from phasord.grid import Channel, map_channels
from phasord.grid._channels import write_channels
from phasord.protocol import ConfigurationFrame, Stamp, encode
from phasord.simulator._field_instruments import FieldInstruments
from phasord.simulator._field_site import FieldSite, truth_fields
from phasord.simulator._instruments import DataFault, Instruments
from phasord.simulator._plant import Plant, Truth
from phasord.simulator._scada import ScadaConditions, ScadaRow, ScadaSystem, write_scada
from phasord.simulator._streams import make_streams

START_S = 1_767_614_400
"""2026-01-05 12:00:00 UTC: when files start, so that a seed always gives the same bytes."""
_MARK = "# Written by the phasord simulator, which overwrites it. Remove this line to make it yours."


def is_users_own(config: Path) -> bool:
    """Whether a configuration exists there that `write_site` did not write."""
    return config.exists() and _MARK.encode() not in config.read_bytes()


@dataclass(frozen=True)
class Setup:
    """What is simulated, and the files with which a daemon would read it."""

    network_path: Path
    """The model that the daemon gets. The plant's own network may differ, to plant an error."""
    plant: Plant
    channels: Sequence[Channel]
    faults: Sequence[DataFault] = ()
    grid_settings: str = ""
    """Further lines of the configuration's `[grid]` table."""
    settings: str = ""
    """Further tables of the configuration."""
    files: dict[str, str] = field(default_factory=dict)
    """The text of other files that the settings name, by file name."""
    site: FieldSite | None = None
    """The field whose instruments read the plant. Without one they are plain, as `Simulation` describes."""
    scada: ScadaConditions | None = None
    """With it, SCADA reads every bus too."""


class Tick(NamedTuple):
    time_ns: int
    truth: Truth
    frames: list[bytes | None]
    """One per stream; None where it is lost."""
    scada: Sequence[ScadaRow] = ()
    """The rows that have come since the last tick."""


class Simulation:
    """`loss` is the share of frames that each stream drops at random.

    Plain instruments have white noise, and a steady error within their class.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        rate: int = 60,
        stream_count: int = 1,
        seed: int = 0,
        loss: float = 0.0,
        noisy: bool = True,
    ) -> None:
        self.setup = setup
        self.rate = rate
        self._loss = loss
        self._random = np.random.default_rng(seed)
        channels = map_channels(setup.channels, setup.plant.network)
        self._instruments: Instruments
        self._truth_files: dict[str, str] = {}
        if site := setup.site:
            self._instruments = FieldInstruments(
                setup.plant, channels, self._random, noisy, site.conditions, site.seed, rate
            )
            truth = truth_fields(site, setup.plant, channels, self._instruments)
            self._truth_files["truth.json"] = orjson.dumps(truth, option=orjson.OPT_SERIALIZE_NUMPY).decode()
        else:
            self._instruments = Instruments(setup.plant.network, channels, self._random, noisy)
        self._scada = ScadaSystem(setup.plant.network, setup.scada, seed) if setup.scada else None
        self.scada_folder: Path | None = None
        """Where the configuration that was last written expects SCADA's tables."""
        self.steady_errors = self._instruments.steady_errors
        """Per channel: the factor by which it reads wrong."""
        self.streams = make_streams(
            channels, stream_count, rate, round(setup.plant.nominal_hz), self._instruments.scales
        )

    def ticks(self, duration_s: float | None = None, start_s: int = START_S) -> Iterator[Tick]:
        for index in count() if duration_s is None else range(round(duration_s * self.rate)):
            time_s, time_ns = (
                index / self.rate,
                start_s * 10**9 + (index * 10**9 + self.rate // 2) // self.rate,
            )
            truth, readings = self._instruments.observe(self.setup.plant, time_s)
            for fault in self.setup.faults:
                fault(time_s, readings)
            lost = self._random.random(len(self.streams)) < self._loss
            frames = [
                None if gone else stream.encode(time_ns, readings)
                for stream, gone in zip(self.streams, lost, strict=True)
            ]
            yield Tick(time_ns, truth, frames, self._scada.observe(truth) if self._scada else ())

    def record(self, folder: Path, duration_s: float, truths: list[Truth] | None = None) -> list[Path]:
        """Write one raw file per stream, and any SCADA to scada.csv. Each frame's truth is appended to `truths`."""
        folder.mkdir(parents=True, exist_ok=True)
        paths = [folder / f"{stream.name}.c37" for stream in self.streams]
        scada: list[ScadaRow] = []
        with ExitStack() as stack:
            files = [stack.enter_context(path.open("wb")) for path in paths]
            for file, stream in zip(files, self.streams, strict=True):
                file.write(encode(ConfigurationFrame(stream.idcode, Stamp(START_S), stream.configuration)))
            for tick in self.ticks(duration_s):
                for file, frame in zip(files, tick.frames, strict=True):
                    file.write(frame or b"")
                if truths is not None:
                    truths.append(tick.truth)
                scada += tick.scada
        if self._scada:
            write_scada(folder / "scada.csv", scada, START_S)
        return paths

    def write_site(self, folder: Path, urls: Sequence[str] | None = None, settings: str = "") -> Path:
        """Write the configuration that reads this simulation, and the files it names. Returns its path."""
        setup = self.setup
        folder.mkdir(parents=True, exist_ok=True)
        network = folder / f"network{''.join(setup.network_path.suffixes[-1:])}"
        if not (network.exists() and network.samefile(setup.network_path)):
            # A CGMES model may be a folder.
            copy = (
                partial(shutil.copytree, dirs_exist_ok=True)
                if setup.network_path.is_dir()
                else shutil.copyfile
            )
            copy(setup.network_path, network)
        with (folder / "channels.csv").open("w", encoding="utf-8") as file:
            write_channels(file, setup.channels)
        for name, text in (setup.files | self._truth_files).items():
            (folder / name).write_text(text, encoding="utf-8")
        if setup.scada:
            self.scada_folder = folder / "scada"
            self.scada_folder.mkdir(exist_ok=True)
        urls = urls or [f"tcp://127.0.0.1:{4712 + number}" for number in range(len(self.streams))]
        tables = [
            f'{_MARK}\nstate_dir = "state"',
            f'[grid]\nnetwork = "{network.name}"\nchannels = "channels.csv"\n{setup.grid_settings}',
            *(
                f'[[source]]\nname = "{stream.name}"\nurl = "{url}"\nidcode = {stream.idcode}'
                for stream, url in zip(self.streams, urls, strict=True)
            ),
            '[scada]\nfolder = "scada"' if setup.scada else "",
            setup.settings,
            settings,
        ]
        path = folder / "phasord.toml"
        path.write_text("\n\n".join(table.strip() for table in tables if table) + "\n", encoding="utf-8")
        return path
