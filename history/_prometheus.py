"""Answers to the part of Prometheus's HTTP API that Grafana and promtool need to read the history.

A signal is a series whose name is its quantity, and whose labels come from its subject: `bus:8/vm_pu` is
`vm_pu{bus="8"}`, and `channel:7/VA/magnitude` is `magnitude{pmu="7", channel="VA"}`. The series `alarm` and
`incident` are 1 at the step in which one began, which is what Grafana's annotations want.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import orjson

from phasord.grid._input.errors import InputError
from phasord.grid._input.times import parse_times_ns
from phasord.history._folder import HOUR_US, MESSAGES, SECOND_US, Interval
from phasord.history._reader import History, message_time_us
from phasord.history._rows import Contents, Values
from phasord.history._selectors import (
    Expression,
    Matcher,
    parse_duration_ms,
    parse_expression,
    parse_selector,
)
from phasord.history._steps import RESULT_HOLD_US, at_steps
from phasord.history._view import EVERY_KIND, SignalView
from phasord.kernels._jit import Ints

Parameters: TypeAlias = Mapping[str, Sequence[str]]
SeriesLabels: TypeAlias = dict[str, str]

MOST_SERIES = 500
MOST_STEPS = 25_000
"""Grafana aims at 11,000 at most, but rounds its step down."""
MOST_POINTS = 1_000_000
_MOST_LISTED = 50_000
_INSTANT_HOLD_US = 60 * SECOND_US
"""So that a query for now finds the newest set, whatever the delay."""
_LAST_US = 2**33 * SECOND_US
_EVENTS = {
    "alarm": ("alarms", ("id", "kind", "subject", "name", "severity", "message", "cause")),
    "incident": ("incidents", ("id", "name", "summary")),
}
"""For each series, its topic and the fields that are its labels."""


def answer(history: History, route: str, parameters: Parameters) -> bytes:
    """`route` follows `/api/v1/`. Raises `InputError` for a request that is wrong or too large."""
    warnings: list[str] = []
    if route in ("query", "query_range"):
        data: Any = _query(history, parameters, route == "query_range", warnings)
    else:
        series = _listed_series(history, parameters)
        if route == "series":
            data = list(series)
        elif route == "labels":
            data = sorted({name for labels in series for name in labels})
        else:
            label = route.removeprefix("label/").removesuffix("/values")
            values = {labels[label] for labels in series if label in labels}
            data = sorted(values, key=lambda text: (len(text) if text.isdecimal() else math.inf, text))
        limit = _one(parameters, "limit", "0")
        if len(data) > (most := min(int(limit) if limit.isdecimal() else 0, _MOST_LISTED) or _MOST_LISTED):
            data, warnings = data[:most], ["results truncated due to limit"]
    return orjson.dumps({"status": "success", "data": data, **({"warnings": warnings} if warnings else {})})


def _query(history: History, parameters: Parameters, is_range: bool, warnings: list[str]) -> dict[str, Any]:
    expression = parse_expression(_one(parameters, "query"))
    times_us = _steps_us(parameters) if is_range else np.array([_time_us(parameters, "time", time.time())])
    if not isinstance(expression, Expression):
        if not is_range:
            return {"resultType": "scalar", "result": [int(times_us[0]) / 1e6, f"{expression:g}"]}
        series = [(SeriesLabels(), np.full(len(times_us), expression))]
    else:
        series = [
            *_signal_series(history, expression, times_us, 0 if is_range else _INSTANT_HOLD_US),
            *_event_series(history, expression, times_us, warnings),
        ]
    stamps = np.array(_texts(times_us / 1e6), object)
    result = []
    for labels, values in series:
        known = np.flatnonzero(np.isfinite(values))
        if points := b",".join(
            b'[%b,"%b"]' % each for each in zip(stamps[known], _texts(values[known]), strict=False)
        ):
            field = (
                {"values": orjson.Fragment(b"[%b]" % points)}
                if is_range
                else {"value": orjson.Fragment(points)}
            )
            result.append({"metric": labels, **field})
    return {"resultType": "matrix" if is_range else "vector", "result": result}


def _signal_series(
    history: History, expression: Expression, times_us: Ints, least_hold_us: int
) -> list[tuple[SeriesLabels, Values]]:
    window_us = 1000 * expression.window_ms
    interval = Interval(int(times_us[0]) - max(window_us, RESULT_HOLD_US), int(times_us[-1]) + 1)
    view = SignalView(history._stored, interval, EVERY_KIND)
    found = dict(_fitting_signals(view, expression.matchers))
    if len(found) > MOST_SERIES or len(found) * len(times_us) > MOST_POINTS:
        raise InputError(
            f"{len(found):,} series of {len(times_us):,} points are too many; a query may have {MOST_SERIES} "
            f"series and {MOST_POINTS:,} points in all. Add a matcher, or lengthen the step"
        )
    values = at_steps(view, list(found), times_us, expression.function, window_us, least_hold_us)
    return [(found[signal], each) for signal, each in values]


def _event_series(
    history: History, expression: Expression, times_us: Ints, warnings: list[str]
) -> Iterator[tuple[SeriesLabels, Values]]:
    reach_us = max(1000 * expression.window_ms, int(times_us[1] - times_us[0]) if len(times_us) > 1 else 0)
    interval = Interval(int(times_us[0]) - reach_us + 1, int(times_us[-1]) + 1)
    events = list(_fitting_events(history, expression.matchers, interval))
    if len(events) > MOST_SERIES:
        warnings.append(f"only the newest {MOST_SERIES} of {len(events):,} events are shown")
    for labels, since_us in events[-MOST_SERIES:]:
        yield labels, np.where((times_us >= since_us) & (times_us - reach_us < since_us), 1.0, np.nan)


def _listed_series(history: History, parameters: Parameters) -> Iterator[SeriesLabels]:
    interval = Interval(_time_us(parameters, "start", 0), _time_us(parameters, "end", _LAST_US / 1e6) + 1)
    view = SignalView(
        history._stored, interval._replace(start_us=interval.start_us - RESULT_HOLD_US), EVERY_KIND
    )
    for matchers in [parse_selector(text) for text in parameters.get("match[]", ())] or [[]]:
        yield from dict(_fitting_signals(view, matchers)).values()
        if matchers:
            yield from (labels for labels, _ in _fitting_events(history, matchers, interval))
        else:  # reading every message would be slow, and their texts are of no use in a list of labels
            yield from (
                {"__name__": name} for name, (topic, _) in _EVENTS.items() if topic in history.topics()
            )


def _fitting_signals(view: SignalView, matchers: Sequence[Matcher]) -> Iterator[tuple[str, SeriesLabels]]:
    """A signal comes once for each version of its table, the newest last."""
    fits_name, fits_others = _split(matchers)
    for contents in view.catalogue.tables:
        quantities = list(filter(fits_name, contents.quantities))
        for position, subject in enumerate(contents.subjects if quantities else ()):
            if fits_others(labels := _labels(contents, position)):
                yield from ((f"{subject}/{name}", {"__name__": name, **labels}) for name in quantities)


def _labels(contents: Contents, position: int) -> SeriesLabels:
    kind, _, label = (subject := contents.subjects[position]).partition(":")
    if kind == "channel":
        labels = dict(zip(("pmu", "channel"), label.split("/", 1), strict=False))
    else:
        labels = {kind: label} if label else {}
    labels |= {"subject": subject, "name": label or subject}
    own = {name: values[position] for name, values in contents.attributes.items() if name in ("name", "unit")}
    return labels | {name: text for name, text in own.items() if text}


def _fitting_events(
    history: History, matchers: Sequence[Matcher], interval: Interval
) -> Iterator[tuple[SeriesLabels, int]]:
    """Each with the time at which it began, and as its last message tells it."""
    fits_name, fits_others = _split(matchers)
    for name, (topic, fields) in _EVENTS.items():
        if not fits_name(name) or topic not in history._stored.folder.tables(MESSAGES):
            continue
        # An event is told some time after it began.
        stored = history._stored.messages(topic, interval._replace(end_us=interval.end_us + HOUR_US))
        for message in {each["id"]: each for each in (orjson.loads(text) for _, text in stored)}.values():
            labels = {field: str(message[field]) for field in fields if message.get(field)}
            since_us = message_time_us(message["since"])
            if interval.start_us <= since_us < interval.end_us and fits_others(labels):
                yield {"__name__": name, **labels}, since_us


def _split(matchers: Sequence[Matcher]) -> tuple[Callable[[str], bool], Callable[[SeriesLabels], bool]]:
    """Tests of a series' name, and of its other labels."""
    of_name = [each for each in matchers if each.label == "__name__"]
    others = [each for each in matchers if each.label != "__name__"]
    return (
        lambda name: all(each.fits({"__name__": name}) for each in of_name),
        lambda labels: all(each.fits(labels) for each in others),
    )


def _steps_us(parameters: Parameters) -> Ints:
    start_us, end_us = _time_us(parameters, "start"), _time_us(parameters, "end")
    step_us = 1000 * parse_duration_ms("`step`", _one(parameters, "step"))
    if end_us < start_us:
        raise InputError("`end` is before `start`")
    if (end_us - start_us) // step_us > MOST_STEPS:
        raise InputError(f"a series may have {MOST_STEPS:,} points; lengthen the step")
    return np.arange(start_us, end_us + 1, step_us)


def _time_us(parameters: Parameters, name: str, default_s: float | None = None) -> int:
    """In whole milliseconds, as Grafana aligns its times in floats."""
    text = _one(parameters, name, None if default_s is None else str(default_s))
    try:
        time_s = int(parse_times_ns([text])[0]) / 1e9 if ":" in text else float(text)
        return 1000 * round(1000 * min(max(time_s, 0), _LAST_US / 1e6))
    except ValueError:
        raise InputError(f"`{name}` must be Unix seconds or a time such as 2026-01-05T12:00:00Z") from None


def _one(parameters: Parameters, name: str, default: str | None = None) -> str:
    if (value := next(filter(None, parameters.get(name, ())), default)) is None:
        raise InputError(f"the parameter `{name}` is required")
    return value


def _texts(values: Values) -> list[bytes]:
    """Each as short as its type allows."""
    return orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b",")
