"""The dashboard of the calibration, and of the instruments that need a visit."""

from grafana_foundation_sdk.builders.dashboard import Dashboard

from deploy.monitoring.panels import ANY_IS_BAD, board, figure, graph, ranking, top


def instruments() -> Dashboard:
    ratio, angle = "phasord_instrument_error_ratio", "deg(phasord_instrument_error_radians)"
    return board(
        "instruments",
        "Instruments",
        [
            figure(
                "Need a visit",
                "none",
                "sum(phasord_instrument_visits)",
                "Outside their class, drifting, or changed within the last week.",
                ANY_IS_BAD,
            ),
            figure(
                "Calibrated channels",
                "none",
                'phasord_calibration_channels{status="fitted"}',
                "None until the load has moved.",
            ),
            figure(
                "Left out",
                "none",
                'phasord_calibration_channels{status="left_out"}',
                "They seem wrongly wired.",
                ANY_IS_BAD,
            ),
            figure(
                "Misfit",
                "none",
                "phasord_calibration_misfit_ratio",
                "About 1 or less is sound. Over 2, nothing uses the result.",
                {None: "text", 2: "orange"},
            ),
            figure("Record", "s", "phasord_calibration_window_seconds", "The time that the data span."),
            figure("In use", "bool_yes_no", "phasord_calibration_applied", "By the live estimate."),
        ],
        [
            ranking(
                "Instruments that need a visit",
                "percentunit",
                "{{channel}}: {{reason}}",
                f"sort_desc(phasord_instrument_visit * on (channel) group_left abs({ratio}))",
                "Each with the size of its present error of ratio. Its alarm says more.",
                {None: "orange"},
            )
        ],
        [
            graph(
                f"Largest errors of {what}",
                unit,
                {"{{channel}}": f"({series}) and {top(f'abs({series})')}"},
                "Beyond what the channel map corrects. A healthy instrument's settles, and then stays level.",
            )
            for what, unit, series in (("ratio", "percentunit", ratio), ("angle", "degree", angle))
        ],
    ).time("now-7d", "now")
