"""Joins the two halves of the hybrid estimate in time: the slow fit of each scan, and the fill of each frame.

    SCADA rows -> ScadaPoints -+-> Scan -> (worker) slow_fit -> Anchor -+
    phasors ----> block means -+                                       +-> Fill -> FilledEstimate
    phasors ----> the estimate from the PMUs alone --------------------+

- **A scan that straddles an event is not fitted.** Half of its stations would be from before. After a jump of
  the phasors or a switching, the old anchor serves until every station has been read again.
- **An anchor takes over a fixed time after its scan,** however soon the worker has it. So a replay, which fits
  in line, gives the states of the live run.
- **Scans fall on whole multiples of their interval.** A live run whose worker was late falls back into step.
- **It takes over without a jump.** What the two anchors disagree by fades out, as far as it is mere noise.
- **When SCADA stops,** the fits go on from the injections that it last gave, and the sigmas grow.
"""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from phasord.grid._channels import PointKind
from phasord.grid._core.equations import Equations
from phasord.grid._core.live import LiveGrid
from phasord.grid._core.uncertainty import ModelError
from phasord.grid._core.windows import Block, BlockMeans
from phasord.grid._hybrid.assumptions import typical_load_pu
from phasord.grid._hybrid.estimate import FilledEstimate, WholeState
from phasord.grid._hybrid.fill import Fill, Filled, FillEquations
from phasord.grid._hybrid.scada_points import LATENESS_S, ScadaPoints
from phasord.grid._hybrid.scan import Anchor, Basis, Carried, ScadaReadings, Scan
from phasord.grid._hybrid.slow_fit import warm_up_fit
from phasord.grid._measurements import Measurements
from phasord.grid._network import Network
from phasord.grid.state import Estimate, Observability
from phasord.kernels._jit import Bools, Complexes, Floats, Ints

_TICK_NS = 250_000_000
_MEAN_NS, _WINDOW_S = 10**9, 2.5
_BUSES_PER_SECOND = 2500
"""The pace that the slow fit is given."""
_LEAST_INTERVAL_S, _LONGEST_INTERVAL_S = 2, 10
_LONGEST_WAIT_S = 30.0
"""Beyond a scan's length. A grid that never calms down is fitted all the same."""
_FADE_S = 2.0
_JUMP_VOLTAGE_PU, _JUMP_CURRENT_SHARE, _JUMP_LOADS, _JUMP_SIGMAS = 0.004, 0.02, 0.1, 6.0
_DISTURBED_SPREAD = 0.2


class _Pending(NamedTuple):
    due_ns: int
    model: Equations
    scan: Scan
    anchor: Anchor


class HybridTracker:
    """`assume_loads` also shows the buses that rest on the network file."""

    def __init__(
        self,
        live: LiveGrid,
        zero_injection: Bools,
        *,
        assume_loads: bool = False,
        model_error: ModelError | None = None,
        max_sigma_pu: float | None = None,
    ) -> None:
        self.whole: WholeState | None = None
        """Of the latest set."""
        self.carried: Carried | None = None
        self.skipped_scans = 0
        self._live, self._zero_injection = live, zero_injection
        self._last_basis = Basis.ASSUMED if assume_loads else Basis.SCADA
        self._model_error, self._max_sigma_pu = model_error, max_sigma_pu or np.inf
        self._points = points = live.channels.points
        self._equations = FillEquations(live.file, points, zero_injection)
        self._model = self._equations.at(live.network, live.may_charge)
        self._means = BlockMeans(points, np.arange(len(points)), _WINDOW_S, least_block_s=1.0)
        self._voltages = np.flatnonzero(points.kind == PointKind.VOLTAGE)
        self._reference_pu = np.zeros(len(points), np.complex128)
        self._delay_ns = round(1e9 * max(1.0, len(zero_injection) / _BUSES_PER_SECOND))
        self._fill: Fill | None = None
        self._pending: _Pending | None = None
        self._scanned_model = self._model
        self._tick = self._taken = self._scanned_ns = self._first_ns = self._handed_ns = 0
        self._jump_ns = self._waits_since_ns = 0
        self._step_pu: Complexes = np.zeros(len(zero_injection), np.complex128)
        self._sigmas: tuple[Floats, Floats] | None = None
        self._shown: tuple[tuple[object, ...], Bools, Floats, Ints, Basis] | None = None

    @property
    def anchor(self) -> Anchor | None:
        return self._fill.anchor if self._fill else None

    def warm_up(self) -> None:
        self._means.warm_up()
        warm_up_fit(self._live.file)

    def fill(self, time_ns: int, measurements: Measurements, estimate: Estimate) -> Estimate:
        """A `FilledEstimate` once there is an anchor; until then, `estimate` itself."""
        self._follow_network(time_ns)
        phasor_pu = np.where(estimate.rejected, np.nan, measurements.phasor_pu)
        turns = self._turns(phasor_pu)
        turned_pu = phasor_pu * turns.conj()[self._points.bus_position]
        self._means.add(time_ns, replace(measurements, phasor_pu=turned_pu))
        first_law = self._model.structure.first_law
        lapsed = np.append(
            len(phasor_pu) + estimate.rejected_zero_injections, first_law + estimate.rejected_branches
        )
        filled = self._fill.solve(time_ns, self._model, turned_pu, lapsed) if self._fill else None
        if self._pending and time_ns >= self._pending.due_ns and not np.isnan(turns).all():
            before_pu = self._voltages_of(time_ns, filled) * turns if filled else None
            fill = self._take_over(self._pending)
            turns = self._turns(phasor_pu)
            turned_pu = phasor_pu * turns.conj()[self._points.bus_position]
            filled = fill.solve(time_ns, self._model, turned_pu, lapsed)
            self._start_fading(time_ns, filled, None if before_pu is None else before_pu * turns.conj())
        if filled is None:
            self._reference_pu = np.where(np.isnan(turned_pu), self._reference_pu, turned_pu)
            return estimate
        return self._conclude(time_ns, estimate, filled, turns)

    def next_scan(self, time_ns: int, scada: ScadaPoints | None, may_start: bool = True) -> Scan | None:
        """Call it after `fill`. Give what it returns to `fit_anchor`, and both to `offer`."""
        if (tick := time_ns // _TICK_NS) == self._tick:
            return None
        before_ns, self._tick, self._first_ns = self._tick * _TICK_NS, tick, self._first_ns or time_ns
        if not (blocks := self._means.blocks(time_ns)):
            return None
        if self._has_jumped(blocks):
            self._note_jump(time_ns)
        if not (may_start and self._pending is None and self._is_due(before_ns, time_ns, scada)):
            return None
        recent = [
            block for block in blocks if block.start_ns > max(blocks[-1].start_ns - _MEAN_NS, self._jump_ns)
        ]
        self._scanned_ns, self._scanned_model, self._waits_since_ns = time_ns, self._model, 0
        self._taken = scada.taken if scada else 0
        return Scan(
            time_ns,
            self._model.network,
            self._zero_injection,
            self._points,
            _mean(recent or [blocks[-1]]),
            scada.readings(time_ns) if scada else ScadaReadings.none(),
            self._model_error,
            self.carried,
        )

    def offer(self, scan: Scan, anchor: Anchor | None) -> None:
        if anchor:
            self._pending = _Pending(anchor.time_ns + self._delay_ns, self._scanned_model, scan, anchor)
            self.carried = anchor.carried

    def _is_due(self, before_ns: int, time_ns: int, scada: ScadaPoints | None) -> bool:
        def has_passed(interval_s: float) -> bool:
            whole_s = max(round(interval_s), _LEAST_INTERVAL_S, self._delay_ns // 10**9 + 1)
            return time_ns // (whole_s * 10**9) > before_ns // (whole_s * 10**9)

        since_s = (time_ns - self._scanned_ns) / 1e9
        if time_ns - self._first_ns < _MEAN_NS or since_s < self._delay_ns / 1e9:
            return False
        if not (scada and scada.fresh_feeds(time_ns)):
            if self._waits_since_ns:
                is_calm = time_ns - self._jump_ns > LATENESS_S * 1e9
                return is_calm or time_ns - self._waits_since_ns > _LONGEST_INTERVAL_S * 1e9
            return not self._scanned_ns or has_passed(max(_LONGEST_INTERVAL_S, 3 * self._delay_ns / 1e9))
        if scada.taken == self._taken:
            return False
        scan_s = scada.scan_s()
        if self._waits_since_ns:
            has_waited = time_ns - self._waits_since_ns > (scan_s + _LONGEST_WAIT_S) * 1e9
            return has_waited or scada.is_read_since(self._jump_ns, time_ns)
        is_incomplete = self.carried is None or len(self.carried.left_out) < len(scada)
        return (is_incomplete and since_s >= _LEAST_INTERVAL_S) or has_passed(
            min(scan_s, _LONGEST_INTERVAL_S)
        )

    def _note_jump(self, time_ns: int) -> None:
        self.skipped_scans += not self._waits_since_ns
        self._jump_ns, self._waits_since_ns = time_ns, self._waits_since_ns or time_ns

    def _has_jumped(self, blocks: tuple[Block, ...]) -> bool:
        """Two channels must show it, since one that leaps alone is more likely at fault."""
        if len(blocks) < 2:
            return False
        now = blocks[-1]
        before = blocks[-2] if len(blocks) < 3 or blocks[-3].start_ns <= self._jump_ns else blocks[-3]
        least_pu = _JUMP_LOADS * typical_load_pu(self._live.file) + _JUMP_CURRENT_SHARE * np.abs(now.mean_pu)
        least_pu[self._voltages] = _JUMP_VOLTAGE_PU
        noise_pu = _JUMP_SIGMAS * np.sqrt(now.variance_pu + before.variance_pu)
        return int(np.count_nonzero(np.abs(now.mean_pu - before.mean_pu) > least_pu + noise_pu)) >= 2

    def _follow_network(self, time_ns: int) -> None:
        if self._live.network is not self._model.network:
            # A breaker that SCADA reports late has made its jump already.
            if _is_switched(self._model.network, self._live.network) and not self._waits_since_ns:
                self._note_jump(time_ns)
            self._model = self._equations.at(self._live.network, self._live.may_charge)

    def _turns(self, phasor_pu: Complexes) -> Complexes:
        """Per bus: how far its island has turned since the anchor. NaN if no PMU there reads a voltage."""
        islands, read = self._model.islands, phasor_pu[self._voltages]
        is_read = read == read
        at = islands[self._points.bus_position[self._voltages[is_read]]]
        products = read[is_read] * self._reference_pu[self._voltages[is_read]].conj()
        count = int(islands.max()) + 1
        sums = np.bincount(at, products.real, count) + 1j * np.bincount(at, products.imag, count)
        return np.where(np.bincount(at, minlength=count) > 0, np.exp(1j * np.angle(sums)), np.nan)[islands]

    def _take_over(self, pending: _Pending) -> Fill:
        self._fill = Fill(self._equations, pending.model, pending.anchor)
        self._scan = pending.scan
        self._pending, self._reference_pu, self._sigmas = None, self._fill.reference_pu, None
        return self._fill

    def _start_fading(self, time_ns: int, filled: Filled, before_pu: Complexes | None) -> None:
        """More than two sigmas is news, and is shown at once."""
        if before_pu is not None:
            step_pu = before_pu - self._model.structure.voltages(filled.unknowns)
            share = np.minimum(2 * self._sigma_of(filled) / np.maximum(np.abs(step_pu), 1e-12), 1)
            self._step_pu, self._handed_ns = np.nan_to_num(step_pu * share), time_ns

    def _voltages_of(self, time_ns: int, filled: Filled) -> Complexes:
        voltage_pu = self._model.structure.voltages(filled.unknowns)
        left = 1 - (time_ns - self._handed_ns) / (_FADE_S * 1e9)
        return voltage_pu + left * self._step_pu if left > 0 else voltage_pu

    def _sigma_of(self, filled: Filled) -> Floats:
        assert self._fill
        if self._sigmas is None or self._sigmas[0] is not filled.variance:
            own = filled.variance[self._model.structure.bus_column]
            self._sigmas = filled.variance, np.sqrt(own + self._fill.anchor.variance_pu)
        return self._sigmas[1]

    def _conclude(self, time_ns: int, estimate: Estimate, filled: Filled, turns: Complexes) -> FilledEstimate:
        assert self._fill
        anchor, sigma_pu = self._fill.anchor, self._sigma_of(filled)
        voltage_pu = self._voltages_of(time_ns, filled) * turns
        is_filled, shown_sigma_pu, shown_basis, least_sure = self._choose(estimate, sigma_pu, np.isnan(turns))
        is_explained = not (filled.has_event and anchor.time_ns <= self._jump_ns)
        voltage_pu[np.isnan(sigma_pu)] = np.nan
        self.whole = WholeState(voltage_pu, sigma_pu, least_sure, self._scan, anchor, is_explained)
        same: dict[str, Any] = {each.name: getattr(estimate, each.name) for each in fields(Estimate)}
        same |= {
            "voltage_pu": np.where(is_filled, voltage_pu, estimate.voltage_pu),
            "sigma_pu": shown_sigma_pu,
        }
        return FilledEstimate(
            **same,
            basis=shown_basis,
            _measured=estimate,
            _filled=filled,
            _turns=turns,
            _anchor=anchor,
        )

    def _choose(
        self, estimate: Estimate, sigma_pu: Floats, is_adrift: Bools
    ) -> tuple[Bools, Floats, Ints, Basis]:
        """The buses to fill, the sigmas and bases to show, and the least sure basis of the whole state.

        They stay the same arrays while nothing changes, so that a message need not be serialised anew.
        """
        assert self._fill
        inputs = estimate.sigma_pu, estimate.observability, sigma_pu, np.count_nonzero(is_adrift)
        last = self._shown[0] if self._shown else (None,) * 4
        if self._shown is None or inputs[3] != last[3] or any(inputs[k] is not last[k] for k in range(3)):
            is_measured = ~np.isnan(estimate.sigma_pu)
            is_lost = is_adrift | (estimate.observability == Observability.DEAD.value) | np.isnan(sigma_pu)
            basis = self._fill.anchor.basis * ~is_measured  # which leaves `Basis.PMU`
            least_sure = Basis((basis * (~is_lost & (basis != Basis.NONE.value))).max())
            is_filled = ~(is_measured | is_lost) & (basis <= self._last_basis.value)
            is_filled &= sigma_pu <= self._max_sigma_pu
            shown = np.where(is_measured | is_filled, basis, Basis.NONE.value)
            if self._shown and np.array_equal(shown, self._shown[3]):
                shown = self._shown[3]
            shown_sigma_pu = np.where(is_filled, sigma_pu, estimate.sigma_pu)
            self._shown = inputs, is_filled, shown_sigma_pu, shown, least_sure
        return self._shown[1:]


def _mean(blocks: list[Block]) -> Complexes:
    """NaN for a point that any of them lacks."""
    frames = np.array([block.frames for block in blocks], np.float64)
    return np.asarray(frames @ np.array([block.mean_pu for block in blocks], np.complex128) / frames.sum())


def _is_switched(before: Network, after: Network) -> bool:
    old, new = before.branches, after.branches
    return not (np.array_equal(old.in_service, new.in_service) and np.array_equal(old.tap, new.tap))
