"""The two screens together, as the pipeline uses them."""

from collections.abc import Iterable

from phasord.daemon._alarms.engine import AlarmEngine
from phasord.daemon._metrics import Series
from phasord.daemon._screens.blocks import BlockScreen
from phasord.daemon._screens.phases import PhaseScreen
from phasord.daemon._site import Site

OWNER = "screens"
_CHECK_EVERY_NS = 200_000_000


class Screens:
    """They act on every set, and report to the alarm engine a few times a second."""

    def __init__(self, site: Site, alarms: AlarmEngine) -> None:
        self.blocks = BlockScreen()
        self._alarms = alarms
        self.configure(site)

    def configure(self, site: Site) -> None:
        """Also after the engine has taken over other alarms, or time has stepped back."""
        self.blocks.configure(self._alarms, OWNER, finds_frozen=site.settings.align.leave_out_frozen)
        self.phases = PhaseScreen(site.grid, self._alarms, OWNER) if site.grid else None
        self._checked_ns = 0

    def warm_up(self) -> None:
        self.blocks.warm_up()
        if self.phases:
            self.phases.warm_up()

    def check(self, time_ns: int) -> None:
        if time_ns - self._checked_ns >= _CHECK_EVERY_NS:
            self.blocks.check(time_ns, self._checked_ns)
            if self.phases:
                self.phases.check(time_ns, self._checked_ns)
            self._checked_ns = time_ns

    def collect(self) -> Iterable[Series]:
        yield from self.blocks.collect()
        yield from self.phases.collect() if self.phases else ()
