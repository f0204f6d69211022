"""Plots of signals, with a panel for each quantity."""

from collections import defaultdict
from datetime import UTC
from typing import TYPE_CHECKING, Any

import numpy as np

from phasord.grid._input.errors import InputError
from phasord.history._files import Course
from phasord.history._folder import HOUR_US, MINUTE_US, SECOND_US, Interval
from phasord.history._patterns import split_signal
from phasord.history._reader import History, Moment, Patterns
from phasord.history._units import unit_of
from phasord.history._view import EVERY_KIND, SignalView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SIGNALS, _MOST_PANELS, _MOST_LABELLED = 500, 12, 12
_MOST_BUCKETS = 4000
"""More than a page has dots across."""
_GAP_STEPS = 2.5
_PANEL_HEIGHT_IN = 2.4


def draw(history: History, patterns: Patterns, start: Moment, end: Moment, figure: "Figure") -> None:
    """Draw on an empty matplotlib figure, which is made taller if it must be.

    Over a long span a signal is a band from its least to its greatest value, so that no dip is hidden.
    """
    from matplotlib import dates

    view, signals = history._find(patterns, start, end, EVERY_KIND)
    panels = defaultdict(list)
    for signal in signals:
        panels[split_signal(signal)[1], unit_of(signal, view.catalogue)].append(signal)
    if len(signals) > _MOST_SIGNALS or len(panels) > _MOST_PANELS:
        raise InputError(
            f"{len(signals):,} signals of {len(panels)} quantities are too many for a plot, which takes "
            f"{_MOST_SIGNALS} signals of {_MOST_PANELS} quantities; narrow the patterns"
        )
    courses = _courses(view, signals, held := view.held())
    figure.set_figheight(max(figure.get_figheight(), _PANEL_HEIGHT_IN * len(panels)))
    all_axes = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, ((quantity, unit), own) in zip(all_axes, panels.items(), strict=True):
        for signal in own:
            subject = split_signal(signal)[0]
            name = view.catalogue.attribute(subject, "name")
            _draw_course(
                axes, courses[signal], f"{subject} ({name})" if name else subject, view.is_per_set(signal)
            )
        axes.set_ylabel(f"{quantity} ({unit})" if quantity == "magnitude" else quantity)
        axes.ticklabel_format(axis="y", useOffset=False)
        if len(own) <= _MOST_LABELLED:
            for text in axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small").get_texts():
                text.set_parse_math(False)
    locator = dates.AutoDateLocator(UTC)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, UTC))  # type: ignore[no-untyped-call]
    axes.set_xlim(*np.array(held, "datetime64[us]"))
    axes.set_xlabel("UTC")


def _courses(view: SignalView, signals: list[str], held: Interval) -> dict[str, Course]:
    """Buckets so short that each has one set at most are no use, as they would move it."""
    least_us = (held.end_us - held.start_us) / _MOST_BUCKETS
    if least_us < SECOND_US / 50:
        return view.finest(signals, held)
    unit_us = max(
        (length for length in (SECOND_US, MINUTE_US, HOUR_US) if length < 4 * least_us), default=1000
    )
    return view.buckets(signals, held, int(-(-least_us // unit_us)) * unit_us)


def _draw_course(axes: Any, course: Course, label: str, is_per_set: bool) -> None:
    course = course.take(np.flatnonzero(course.summary.samples))
    steps_us = np.diff(course.times_us)
    gaps = np.flatnonzero(steps_us > _GAP_STEPS * np.median(steps_us)) + 1 if len(steps_us) else steps_us
    times = np.insert(course.times_us, gaps, course.times_us[gaps]).astype("datetime64[us]")
    least, mean, greatest = (np.insert(values, gaps, np.nan) for values in course.summary[:3])
    style = {} if is_per_set and len(times) > 1 else {"drawstyle": "steps-post", "marker": "."}
    [line] = axes.plot(times, mean, linewidth=0.9, label=label, **style)
    if (least < greatest).any():
        axes.fill_between(times, least, greatest, color=line.get_color(), alpha=0.35, linewidth=0.6)
