"""What the security studies say: their message, their metrics and their lines in `phasord check`."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, get_args

from phasord.daemon._metrics import Metric, Series
from phasord.grid import ChannelMap
from phasord.grid._core.uncertainty import Interval
from phasord.grid._wording import counted, listed
from phasord.grid.placement import Advice
from phasord.grid.security import Stability
from phasord.grid.security._live import Weaknesses
from phasord.grid.security._ranking import OperatingState
from phasord.grid.security._reports import contingency_fields, stability_fields, violation_fields
from phasord.grid.security._sweep import Sweep

_MOST_CRITICAL = 200

MESSAGE_FIELDS = {
    "time": "That of the estimate from which the indices and margins come",
    "sigma_pu": "The largest of that estimate's buses",
    "basis": "The least sure thing that any of its buses rests on: `pmu`, `scada` or `assumed` loads",
    "reason": "Why the margins or the ranking are null; otherwise null",
    "load_margin_percent": "How far all load, with generation, can grow before the nose of the PV curve",
    "load_margin_interval_percent": "Its `value`, `low` and `high` at 95 %, unless the basis is `pmu`",
    "load_margin_mw": "The same in MW",
    "margin_limit_percent": "The margin under which `voltage_stability` is raised",
    "weakest_bus": "The bus whose voltage falls most on the way to that nose",
    "reactive_margin_mvar": "From the operating point to the bottom of that bus's QV curve",
    "l_index": "The highest L index; 1 at collapse",
    "l_index_bus": "Its bus",
    "voltage_ratio": "The lowest V/V0: a voltage over that of the grid without load",
    "voltage_ratio_bus": "Its bus",
    "eigenvalue": "That of the reduced Jacobian nearest to zero, per unit; 0 at collapse",
    "eigenvalue_bus": "The bus that takes the largest part in its mode",
    "weak_buses": "By L index: `bus`, `vm_pu`, `l_index`, `voltage_ratio`, `participation`",
    "weak_branches": "By VCPI: `branch`, `vcpi`, `lqp`, `lmn`, `fvsi`; each is 1 at collapse",
    "contingencies": "Worst first: `outage`, `branches`, "
    "`status` (`solved`, `did_not_converge`, `islands`), `rsi`, `rsi_normalised`, "
    "`extra_reactive_mvar`, `exhausts_reactive_reserve`, `violation_count`, `violations`, "
    "`islanded_buses`, `lost_load_mw`, `load_factor` (at the nose, for the worst few) and `blinds` (buses)",
    "contingencies_time": "That of the estimate from which the outages were ranked",
    "contingencies_studied": "How many outages the ranking has covered so far",
    "contingencies_possible": "How many there are",
    "contingencies_insecure": "How many of those studied break a limit or have no solution",
    "operating_state": "`normal`, `alert`, `emergency`, `extreme_emergency` or `restorative`",
    "violation_count": "Limits of the network file that were broken at `contingencies_time`",
    "violations": "The worst of them: `kind`, `subject`, `value` and `limit`, in MVA or per unit",
    "critical_pmu_count": "The working PMUs whose loss would make a bus unobservable",
    "critical_pmus": f"The {_MOST_CRITICAL} that would blind most: `pmu`, `source` and `blinds` (buses)",
}

MARGIN = Metric(
    "phasord_load_margin_ratio", "gauge", "Load growth that is left before voltage collapse, over the load."
)
MARGIN_WATTS = Metric(
    "phasord_load_margin_watts", "gauge", "Load growth that is left before voltage collapse."
)
MARGIN_BOUNDS = Metric(
    "phasord_load_margin_bound_ratio",
    "gauge",
    "The load margin's 95 % interval, while it rests on SCADA or assumed loads.",
    ("bound",),
)
L_INDEX = Metric(
    "phasord_l_index", "gauge", "The highest L index of any observed bus; 1 at voltage collapse."
)
EIGENVALUE = Metric(
    "phasord_reduced_jacobian_eigenvalue", "gauge", "The eigenvalue of dQ/dV nearest to zero, per unit."
)
RSI = Metric(
    "phasord_contingency_rsi",
    "gauge",
    "Reactive support index of the worst outages; severe is negative.",
    ("outage",),
)
INSECURE = Metric(
    "phasord_contingencies_insecure", "gauge", "Outages that would break a limit or have no solution."
)
STUDIED = Metric("phasord_contingencies_studied", "gauge", "Outages that the published ranking covers.")
OPERATING_STATE = Metric(
    "phasord_operating_state", "gauge", "1 for the state that the grid is in.", ("state",)
)
CRITICAL = Metric("phasord_critical_pmus", "gauge", "Working PMUs whose loss would make a bus unobservable.")


class Ranked(NamedTuple):
    time_ns: int
    """Of the estimate."""
    sweep: Sweep


def message(
    stability: Stability,
    ranked: Ranked | None,
    weaknesses: Weaknesses,
    channels: ChannelMap,
    format_time: Callable[[int], str],
) -> dict[str, Any]:
    fields = dict.fromkeys(name for name in MESSAGE_FIELDS if name != "time") | stability_fields(stability)
    fields["critical_pmu_count"] = len(weaknesses.by_pmu)
    fields["critical_pmus"] = _critical_fields(channels, weaknesses.by_pmu)[:_MOST_CRITICAL]
    if ranked is None or (ranking := ranked.sweep.ranking) is None:
        return fields | {"reason": stability.reason or "no power flow could be solved from the estimate"}
    return fields | {
        "contingencies": [
            contingency_fields(result) | {"blinds": weaknesses.by_outage.get(result.outage.name, ())}
            for result in ranking.contingencies
        ],
        "contingencies_time": format_time(ranked.time_ns),
        "contingencies_studied": ranked.sweep.studied,
        "contingencies_possible": ranked.sweep.possible,
        "contingencies_insecure": ranked.sweep.insecure,
        "operating_state": ranking.operating_state,
        **violation_fields(ranking.violations),
    }


def series(
    stability: Stability, margin: Interval | None, ranked: Ranked | None, weaknesses: Weaknesses
) -> Iterator[Series]:
    if margin:
        yield MARGIN_BOUNDS.one(margin.low / 100, bound="low")
        yield MARGIN_BOUNDS.one(margin.high / 100, bound="high")
    yield MARGIN.one(stability.load_margin_percent / 100)
    yield MARGIN_WATTS.one(stability.load_margin_mw * 1e6)
    yield L_INDEX.one(stability.l_index)
    yield EIGENVALUE.one(stability.eigenvalue)
    yield CRITICAL.one(len(weaknesses.by_pmu))
    if ranked and (ranking := ranked.sweep.ranking):
        yield INSECURE.one(ranked.sweep.insecure)
        yield STUDIED.one(ranked.sweep.studied)
        yield from (RSI.one(result.rsi, outage=result.outage.name) for result in ranking.contingencies)
        for state in get_args(OperatingState):
            yield OPERATING_STATE.one(state == ranking.operating_state, state=state)


def describe_metering(
    channels: ChannelMap, critical: Mapping[int, tuple[int, ...]], advice: Advice, stand_in: str
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The notes and details of `phasord check`. `stand_in` is what fills unobservable buses, if anything."""
    critical_pmus, notes = _critical_fields(channels, critical), []
    if advice.next_pmus:
        bus, regained, relieved = advice.next_pmus[0]
        gains = [f"makes {counted(regained, 'more bus', 'es')} observable"] * bool(regained)
        gains += [f"backs up {counted(relieved, 'critical PMU')}"] * bool(relieved)
        notes.append(
            f"add the next PMU at bus {bus}: it {' and '.join(gains) or 'lessens what a lost PMU blinds'}"
        )
    else:
        notes.append("no further PMU is needed: every bus stays observable if any one is lost")
    if advice.unobservable:
        count, least = len(advice.completion), advice.completion_lower_bound
        proof = "the fewest possible" if count == least else f"no fewer than {least:,} can"
        outcome = f"rest on {stand_in} at" if stand_in else "cannot be studied with"
        notes.append(
            f"margins and outages {outcome} "
            f"{counted(len(advice.unobservable), 'unobservable bus', 'es')}; "
            f"{counted(count, 'more PMU')} would cover the grid ({proof}), at {listed(advice.completion)}"
        )
    if critical_pmus:
        named = [f"{one['pmu']} (blinds {listed(one['blinds'])})" for one in critical_pmus]
        notes.append(f"{counted(len(critical_pmus), 'critical PMU')}: {listed(named)}")
    return tuple(notes), {
        "next_pmus": [addition._asdict() for addition in advice.next_pmus],
        "completion": advice.completion,
        "completion_lower_bound": advice.completion_lower_bound,
        "critical_pmus": critical_pmus,
    }


def _critical_fields(channels: ChannelMap, critical: Mapping[int, tuple[int, ...]]) -> list[dict[str, Any]]:
    fields = []
    for position in sorted(critical, key=lambda position: -len(critical[position])):
        source, pmu = channels.pmus[position]
        fields.append(
            {"pmu": int(pmu) if pmu.isdecimal() else pmu, "source": source, "blinds": critical[position]}
        )
    return fields
