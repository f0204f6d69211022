"""The dashboards of the analytics that need a network file."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from deploy.monitoring.panels import ANY_IS_BAD, RECENT, board, figure, graph, intervals, ranking, rate, top
from deploy.monitoring.rules import MOST_INCONSISTENT_RATIO, MOST_INNOVATION

_BUS, _GENERATOR = '{bus=~"$bus"}', '{generator=~"$generator"}'
_PU, _MW, _MVAR = "suffix: pu", "suffix: MW", "suffix: Mvar"


def state() -> Dashboard:
    estimates = rate("phasord_state_estimates_total")
    return board(
        "state",
        "State",
        [
            figure("Estimates", "suffix:/s", estimates, "One for each aligned set."),
            figure(
                "Unobservable buses",
                "none",
                'phasord_state_buses{observability="unobservable"}',
                "Their voltage cannot be known.",
                ANY_IS_BAD,
            ),
            figure(
                "Rejected phasors",
                "none",
                "phasord_state_rejected_phasors",
                "Left out as bad data.",
                ANY_IS_BAD,
            ),
            figure("Open branches", "none", "sum(1 - phasord_branch_closed)", "As the estimate takes them."),
        ],
        [
            graph(
                "Lowest voltages",
                _PU,
                {"{{bus}}": top(f"phasord_bus_voltage_pu{_BUS}", "bottomk")},
                "At each scrape.",
            ),
            graph(
                "Voltage envelope",
                _PU,
                {
                    "highest": f"max(max_over_time(phasord_bus_voltage_max_pu{_BUS}[$__rate_interval]))",
                    "lowest": f"min(min_over_time(phasord_bus_voltage_min_pu{_BUS}[$__rate_interval]))",
                },
                RECENT,
            ),
            graph(
                "Widest angles",
                "degree",
                {"{{bus}}": _largest(f"deg(phasord_bus_angle_radians{_BUS})")},
                "Against the reference bus.",
            ),
        ],
        [
            ranking(
                "Most loaded branches",
                "percentunit",
                "{{branch}}",
                "sort_desc(topk(10, phasord_branch_loading_ratio))",
                "Apparent power over the rating.",
                {None: "blue", 0.9: "orange", 1: "red"},
            )
            .min(0)
            .max(1.2),
            graph(
                "Largest flows",
                _MW,
                {"{{branch}}": _largest("phasord_branch_flow_watts / 1e6")},
                "Into the from end.",
            ),
            graph(
                "Largest reactive injections",
                _MVAR,
                {"{{bus}}": _largest(f"phasord_bus_injection_vars{_BUS} / 1e6")},
                "Into the network.",
            ),
        ],
        [
            graph(
                "What the voltages rest on",
                "none",
                {"{{basis}}": "phasord_state_basis_buses"},
                "Buses known from the PMUs, from SCADA, from assumed loads, or not at all.",
            ),
            graph(
                "Age of SCADA",
                "s",
                {"{{feed}}": "phasord_scada_age_seconds", "slow fit": "phasord_slow_fit_age_seconds"},
                "Of each feed's newest row, and of the fit that the frames are solved from.",
            ),
            graph(
                "SCADA points",
                "none",
                {"{{use}}": "phasord_scada_points", "unknown": "phasord_scada_unknown_points"},
                "Those that the last fit used or left out, and those with no place in the network.",
            ),
        ],
        [
            graph(
                "Observability",
                "none",
                {"{{observability}}": "phasord_state_buses"},
                "Buses by how their voltage is known.",
            ),
            graph(
                "Least certain voltages",
                _PU,
                {"{{bus}}": top(f"phasord_bus_voltage_sigma_pu{_BUS}")},
                "The expected RMS error.",
            ),
            graph(
                "Fit",
                "none",
                {
                    "objective": "phasord_state_objective",
                    "degrees of freedom": "phasord_state_degrees_of_freedom",
                },
                "On healthy data the objective stays near the degrees of freedom, or under them.",
            ),
            graph(
                "Sets with bad data",
                "percentunit",
                {
                    "a reading was rejected": f"{rate('phasord_state_rejecting_sets_total')} / {estimates}",
                    "the rest still disagreed": f"{rate('phasord_state_inconsistent_sets_total')} / {estimates}",
                },
                "If the rest disagree for long, look at the model audit.",
                MOST_INCONSISTENT_RATIO,
            ),
        ],
        [
            graph(
                "Error of the network file",
                "percentunit",
                {"{{parameter}}": "phasord_state_model_error_ratio"},
                "One sigma, as the estimate takes it. It falls as the file is mended.",
            ),
        ],
        choose=("bus", "phasord_bus_voltage_pu", "bus"),
    )


def generators() -> Dashboard:
    def each(expression: str) -> dict[str, str]:
        return {"{{generator}}": top(expression)}

    def chosen(name: str) -> str:
        return f"phasord_generator_{name}{_GENERATOR}"

    return board(
        "generators",
        "Generators",
        [
            graph(
                "Greatest swings",
                "degree",
                each(f"deg(max_over_time({chosen('swing_max_radians')}[$__rate_interval]))"),
                f"How far each rotor has moved against the others. {RECENT}",
            ),
            graph(
                "Rotor speed",
                _PU,
                {
                    "fastest": f"max(max_over_time({chosen('speed_max_ratio')}[$__rate_interval]))",
                    "mean": f"avg({chosen('speed_ratio')})",
                    "slowest": f"min(min_over_time({chosen('speed_min_ratio')}[$__rate_interval]))",
                },
                RECENT,
            ),
        ],
        [
            graph("Mechanical power", _MW, each(f"{chosen('mechanical_power_watts')} / 1e6"), "The largest."),
            graph("Field voltage", _PU, each(chosen("field_voltage_ratio")), "A classical machine has none."),
            graph(
                "Uncertainty of the rotor angle",
                "degree",
                each(f"deg({chosen('angle_sigma_radians')})"),
                "Its standard deviation.",
            ),
        ],
        [
            graph(
                "Filters",
                "none",
                {"{{status}}": "phasord_generator_filters"},
                "Generators by their filter's status.",
            ),
            graph(
                "Innovation",
                "none",
                each(chosen("innovation_ratio")),
                "Up to about 2 when the machine's data and the channels' sigma fit.",
                MOST_INNOVATION,
            ),
            graph(
                "Restarts and bad samples",
                "none",
                {
                    "restart: {{cause}}": f"sum by (cause) (increase({chosen('restarts_total')}[$__rate_interval]))",
                    "bad samples": f"sum(increase({chosen('bad_samples_total')}[$__rate_interval]))",
                },
                "A bad sample is held out of the filter.",
            ),
        ],
        choose=("generator", "phasord_generator_bad_samples_total", "generator"),
    )


def lines() -> Dashboard:
    return board(
        "lines",
        "Lines",
        [
            graph(
                "Lines by status", "none", {"{{status}}": "phasord_lines"}, "Of each one's latest estimate."
            ),
            graph(
                "Frames not used",
                "suffix:/s",
                {"{{cause}}": rate("phasord_line_frames_refused_total")},
                "Over all lines.",
            ),
            ranking(
                "Hottest conductors",
                "celsius",
                "{{branch}}",
                'sort_desc(topk(10, phasord_line_temperature_celsius{bound="value"}))',
                "Of the lines whose conductor is configured.",
            ).min(0),
        ],
        [
            intervals("Resistance", "ohm", "phasord_line_resistance_ohms", "The equivalent pi's, in series."),
            intervals("Reactance", "ohm", "phasord_line_reactance_ohms", "The equivalent pi's, in series."),
            intervals("Susceptance", "si:S", "phasord_line_susceptance_siemens", "Both ends together."),
        ],
        [
            intervals(
                "Conductor temperature",
                "celsius",
                "phasord_line_temperature_celsius",
                "The mean along the line.",
            ),
            intervals(
                "Ampacity",
                "amp",
                "phasord_line_ampacity_amperes",
                "The steady rating in the present weather.",
            ),
        ],
        choose=("line", "phasord_line_estimate_ok", "branch"),
        at_first="one",
    )


def audit() -> Dashboard:
    suspect = "{{parameter}} of {{branch}}"
    return board(
        "audit",
        "Model audit",
        [
            figure(
                "Wrong parameters", "none", "phasord_parameter_suspects", "In the latest audit.", ANY_IS_BAD
            ),
            figure(
                "Untestable", "none", "phasord_parameters_untestable", "The channels say nothing of these."
            ),
            figure(
                "Topology and wiring alarms",
                "none",
                'sum(phasord_alarms_standing{kind=~"topology_error|wiring_error"})',
                "Mend these first: they make sound parameters look wrong.",
                ANY_IS_BAD,
            ),
        ],
        [
            ranking(
                "Suspects",
                "suffix: sigma",
                suspect,
                "sort_desc(topk(10, phasord_parameter_score))",
                "Empty when the model is sound.",
            ).min(0),
            graph(
                "Proposed corrections",
                _PU,
                {suspect: "phasord_parameter_correction_pu"},
                "The estimate less the model.",
            ),
            graph(
                "Misfit",
                "none",
                {"after the corrections": "phasord_parameter_misfit_ratio"},
                "The objective over its degrees of freedom. About 1 or less is sound.",
            ),
        ],
        [
            graph(title, unit, {"{{branch}}": f'phasord_transformer_{name}{{branch=~"$transformer"}}'}, about)
            for title, unit, name, about in (
                ("Transformer ratio", "none", "ratio", "Off nominal, as the PMUs show it."),
                ("Tap position", "none", "tap_step", "The nearest to that ratio."),
                ("Transformer reactance", _PU, "reactance_pu", "As the PMUs show it."),
            )
        ],
        choose=("transformer", "phasord_transformer_ratio", "branch"),
    )


def security() -> Dashboard:
    mode = "mode {{rank}}"
    return board(
        "security",
        "Security",
        [
            figure(
                "Operating state",
                "none",
                "phasord_operating_state == 1",
                "From the limits and the outages.",
                label="state",
            ),
            figure("Load margin", _MW, "phasord_load_margin_watts / 1e6", "Before voltage collapse."),
            figure(
                "Insecure outages",
                "none",
                "phasord_contingencies_insecure",
                "They would break a limit or have no solution.",
                ANY_IS_BAD,
            ),
            figure(
                "Critical PMUs", "none", "phasord_critical_pmus", "Losing one would make a bus unobservable."
            ),
        ],
        [
            graph(
                "Load margin",
                "percentunit",
                {"margin": "phasord_load_margin_ratio"},
                "How far all load can grow before the nose of the PV curve.",
            ),
            graph("L index", "none", {"highest": "phasord_l_index"}, "1 at voltage collapse."),
            graph(
                "Reduced Jacobian",
                _PU,
                {"eigenvalue nearest to zero": "phasord_reduced_jacobian_eigenvalue"},
                "0 at voltage collapse.",
            ),
        ],
        [
            ranking(
                "Worst outages",
                "none",
                "{{outage}}",
                "sort_desc(topk(10, -phasord_contingency_rsi))",
                "The reactive support index with its sign turned, so that the longest bar is the most severe.",
            ),
            graph(
                "Outages",
                "none",
                {"studied": "phasord_contingencies_studied", "insecure": "phasord_contingencies_insecure"},
                "On a large grid the ranking is built up over several studies.",
            ),
        ],
        [
            graph(
                title,
                unit,
                {mode: f"phasord_oscillation_{name}"},
                "Mode 1 is the largest. A quiet grid has none.",
            )
            for title, unit, name in (
                ("Oscillation frequency", "suffix: Hz", "frequency_hertz"),
                ("Damping", "percentunit", "damping_ratio"),
                ("Amplitude", "hertz", "amplitude_hertz"),
            )
        ],
        [
            graph(
                "Incidents",
                "none",
                {
                    "open": "phasord_incident_open",
                    "in the last hour": "round(increase(phasord_incidents_total[1h]))",
                },
                "Faults, trips and islands. `phasord incidents` says what happened.",
            ),
            graph(
                "Frequency of each island",
                "suffix: Hz",
                {"{{island}}": "phasord_island_frequency_hertz"},
                "The largest is the system. There is one line while the grid is whole.",
            ),
        ],
    )


def _largest(expression: str) -> str:
    """The ten farthest from zero, with their signs."""
    return f"({expression}) and {top(f'abs({expression})')}"
