"""The dashboard of the `modes` topic."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from deploy.monitoring.panels import ANY_IS_BAD, board, figure, graph

_FORCED = "phasord_forced_oscillation"


def oscillations() -> Dashboard:
    return board(
        "oscillations",
        "Oscillations",
        [
            figure(
                "Least damping",
                "percentunit",
                'min(phasord_mode_damping_ratio{bound="value"})',
                "Of the modes that the PMUs see. The first come after five minutes of ambient data.",
                {None: "red", 0.03: "orange", 0.05: "text"},
            ),
            figure(
                "Sustained oscillations",
                "none",
                f"{_FORCED}s",
                "Of any size. Small ones are common.",
                ANY_IS_BAD,
            ),
            figure(
                "Source of the largest",
                "none",
                f'{_FORCED}_size_ratio{{rank="1"}}',
                "By the flow of its energy. Where it is unknown, the alarm lists the candidates.",
                label="origin",
            ),
        ],
        [
            graph(
                "Damping",
                "percentunit",
                {"{{mode}} {{bound}}": 'phasord_mode_damping_ratio{mode=~"$mode"}'},
                "From ambient data, with the bounds of its 95 % interval.",
                0.03,
            ),
            graph(
                "Frequency of the modes",
                "suffix: Hz",
                {"{{mode}}": 'phasord_mode_frequency_hertz{mode=~"$mode"}'},
                "An inter-area mode slows down as its ties weaken.",
            ),
        ],
        [
            graph(title, unit, {"{{rank}}: {{origin}}": f"{_FORCED}_{name}"}, about, limit)
            for title, unit, name, about, limit in (
                ("Sustained: frequency", "suffix: Hz", "frequency_hertz", "Rank 1 is the largest.", None),
                ("Sustained: power", "watt", "amplitude_watts", "The greatest swing at any terminal.", None),
                ("Sustained: size", "percentunit", "size_ratio", "Against the amplitude for an alarm.", 1),
            )
        ],
        choose=("mode", "phasord_mode_frequency_hertz", "mode"),
    )
