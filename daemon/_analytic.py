"""What an analytic is given, and what it must do. See "Adding an analytic" in docs/architecture.md."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._concentrator.layout import FrameSet
from phasord.daemon._jobs import Jobs
from phasord.daemon._messages import Publisher
from phasord.daemon._metrics import Series
from phasord.daemon._scada_inbox import ScadaInbox, ScadaLog
from phasord.daemon._signals import SignalBoard
from phasord.daemon._site import Site
from phasord.daemon._table import AnalyticSettings
from phasord.grid import Measurements, Network
from phasord.grid._core.learnt import Learnt
from phasord.grid._core.live import LiveGrid
from phasord.grid._hybrid.estimate import WholeState
from phasord.kernels._jit import Bools, Complexes, Floats


class SwitchedOff(Exception):
    """Raised by an analytic's constructor when the site lacks what it needs. Say what would switch it on."""


class GridState(NamedTuple):
    """The state estimate of one set, for the analytics that follow it."""

    voltage_pu: Complexes
    """NaN where unobservable."""
    sigma_pu: Floats
    network: Network
    """The live network of this set."""
    rejected: Bools
    """Per point of the channel map."""
    whole: WholeState | None = None
    """With SCADA or assumed loads. The fields above are always from the PMUs alone."""


@dataclass
class Sample:
    """One aligned set. Its arrays are filled again for the next, so copy what you keep."""

    time_ns: int
    """Always later than the last: it runs on through a leap second. `Publisher` turns it into UTC."""
    period_s: float
    """Between sets, when none is missing."""
    frames: FrameSet
    measurements: Measurements | None
    """None without a channel map."""
    state: GridState | None = None
    complete: bool = True
    scada: ScadaLog | None = None


@dataclass
class Context:
    site: Site
    publisher: Publisher
    alarms: AlarmEngine
    jobs: Jobs
    read_key: Callable[[str], bytes | None] = lambda key: None
    """The value of a Redis key, at most a few seconds old. It never waits: None until one is known."""
    signals: SignalBoard = field(default_factory=SignalBoard)
    live: LiveGrid | None = None
    """None without a `[grid]` table. An analytic proposes to it under its own topic."""
    scada: ScadaInbox | None = None


class Report(NamedTuple):
    """What `phasord check` says of an analytic that is on."""

    summary: str
    notes: tuple[str, ...] = ()
    details: Mapping[str, Any] = {}
    """For `--json`."""
    can_compute: bool = True
    """False if it runs, but the channel map leaves it nothing to find. The summary then says why."""


class Analytic(ABC):
    """One instance sees one unbroken, rising timeline. If the clock steps back, a new one is made."""

    topic: ClassVar[str]
    """Also the name of its table in the configuration."""
    settings_table: ClassVar[type[AnalyticSettings]]
    message_fields: ClassVar[Mapping[str, str]]
    """The meaning of each field that it publishes, for the generated reference."""
    reads: ClassVar[tuple[str, ...]] = ()
    """The tables that it reads besides its own. "grid" stands for `Site.grid` and `Context.live`. A reload
    makes the analytic anew if one of these, a file that they name, or a rule of its alarms has changed."""
    after: ClassVar[tuple[str, ...]] = ()
    """The topics whose results it uses if they are on. They see each set before it does."""
    needs: ClassVar[Mapping[str, str]] = {}
    """Like `after`, but it is off without them, for the reason given."""
    proposes: ClassVar[bool] = False
    """It proposes to the live grid, and so has a say in the results of all that read the grid."""
    is_per_set: ClassVar[bool] = False
    """It publishes a message for every set. The history keeps its signals, and not those messages."""
    learnt_version: ClassVar[int] = 1
    """Of what `hand_over` gives. Raise it when `take_back` can no longer use what a release has saved."""
    outlasts_a_step_back: ClassVar[bool] = False
    """Its successor after a step back of the clock takes back what it has learnt, and itself drops what then lies
    in the future. For windows of days, which a step of seconds should not cost."""
    is_urgent: ClassVar[bool] = False
    """Its message is sent off before the analytics that are not urgent see the set."""

    @abstractmethod
    def __init__(self, context: Context, settings: Any) -> None:
        """Read inputs and make watches. Raise `SwitchedOff`, or `InputError` for a wrong file."""

    @abstractmethod
    def report(self) -> Report:
        """Called by `phasord check` alone, so it may take its time."""

    @abstractmethod
    def warm_up(self) -> None:
        """Compile every kernel that `process` can reach, publishing nothing and leaving no trace."""

    @abstractmethod
    def process(self, sample: Sample) -> None:
        """On the frame path: no Python loop over channels, and anything slow goes to `Context.jobs`."""

    def follow_up(self, sample: Sample) -> None:  # noqa: B027
        """The rest of the work on a set, once what `process` published is on its way."""

    def finish(self) -> None:  # noqa: B027
        """The recording has ended: publish what the open windows hold."""

    def hand_over(self) -> Learnt:
        """What it has gathered over time, for its successor after a reload or a restart.

        It is called between sets about once a minute, so it must be quick and change nothing. The arrays need not
        be copies.
        """
        return {}

    def take_back(self, learnt: Learnt) -> None:  # noqa: B027
        """Before the first set. The settings and files may differ: keep only what still holds."""

    def collect(self) -> Iterable[Series]:
        return ()

    def status(self) -> Mapping[str, Any]:
        """What the status page should show beyond the latest message."""
        return {}
