"""The history's answers to Prometheus's query API."""

import numpy as np
import orjson
import pytest

from phasord.grid import InputError
from phasord.history import History
from phasord.history._prometheus import answer
from phasord.history._rows import Contents
from phasord.history._writer import Policy, SpoolWriter
from tests.support.history import START_S, times_us, values_at, write_sets

SAG_S = 1234.5
SELECTOR = 'magnitude{pmu="7",channel="VA"}'
AT_US = np.append(times_us(1180, 100, 60), times_us(1290, 10, 60))


def sagging():
    values = values_at(AT_US)
    values[(AT_US >= (START_S + SAG_S) * 1e6) & (AT_US < (START_S + SAG_S + 0.08) * 1e6), 0, 0] = 50
    return values


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """With a sag of 80 ms, and a gap. The last minute is still in the spool."""
    folder, values = tmp_path_factory.mktemp("history"), sagging()
    write_sets(folder, AT_US[:4000], values[:4000])
    write_sets(folder, AT_US[4000:], values[4000:], seal=False)
    writer = SpoolWriter(folder, Policy())
    lines = Contents("lines", ["branch:7-8-2"], ["x_ohm"], False, {"name": ["West to East"]})
    writer.add_results(lines, AT_US[0], np.array([0]), np.array([[58.25]]))
    event = {"id": "a1", "since": "2026-01-05T00:20:34.500000Z", "kind": "voltage_sag", "cause": None}
    for topic, delay_s, fields in (
        ("alarms", 0, {}),
        ("incidents", 1, {"summary": "?"}),
        ("incidents", 9, {"summary": "A fault"}),
    ):
        writer.add_message(topic, round((START_S + SAG_S + delay_s) * 1e6), orjson.dumps(event | fields))
    writer.end_spools()
    return History(folder)


def ask(history, route, **parameters):
    texts = {name.replace("match", "match[]"): [str(value)] for name, value in parameters.items()}
    return orjson.loads(answer(history, route, texts))["data"]


def points(history, query, start_s, end_s, step_s):
    [series] = ask(
        history, "query_range", query=query, start=START_S + start_s, end=START_S + end_s, step=step_s
    )["result"]
    times_s, values = np.array(series["values"], float).T
    return np.round(times_s - START_S, 3), values


@pytest.mark.parametrize("step_ms", [5, 10, 20, 50, 100, 500, 1000, 2000, 15_000, 60_000, 600_000, 7_200_000])
@pytest.mark.parametrize("few_values", [0, 500_000])
def test_a_sag_of_80_ms_shows_at_every_zoom(history, monkeypatch, step_ms, few_values):
    monkeypatch.setattr("phasord.history._steps._FEW_VALUES", few_values)
    step_s = step_ms / 1000
    start_s = (SAG_S // step_s - 180) * step_s
    times_s, values = points(
        history, f"min_over_time({SELECTOR}[{step_ms}ms])", start_s, start_s + 360 * step_s, step_s
    )
    low_s = times_s[values == 50]
    assert SAG_S <= low_s[0] <= SAG_S + step_s and low_s[-1] <= SAG_S + 0.085 + step_s


def test_the_sag_still_shows_once_the_full_rate_is_gone(tmp_path):
    write_sets(tmp_path, AT_US, sagging())
    for path in tmp_path.glob("signals/*/*/*"):
        path.unlink()
    times_s, values = points(
        History(tmp_path), f"min_over_time({SELECTOR}[10ms])", SAG_S - 5, SAG_S + 5, 0.01
    )
    assert SAG_S in times_s[values == 50]


def test_points_lie_on_the_grid_with_no_hole_but_the_gap(history):
    times_s, values = points(history, SELECTOR, 1279, 1291, 0.01)
    np.testing.assert_allclose(times_s, np.r_[127900:128001, 129000:129101] / 100)
    latest = np.searchsorted(AT_US, np.rint((START_S + times_s) * 1e3) * 1000, "right") - 1
    np.testing.assert_array_equal(values.astype(np.float32), sagging()[latest, 0, 0])


@pytest.mark.parametrize(
    ("name", "function"), [("min", np.min), ("avg", np.mean), ("max", np.max), ("last", lambda v: v[-1])]
)
def test_functions_take_the_window_that_ends_at_each_step(history, name, function):
    times_s, values = points(history, f"{name}_over_time({SELECTOR}[1s700ms])", 1230.25, 1250, 0.75)
    ends_us, all_values = np.rint((START_S + times_s) * 1e3) * 1000, sagging()[:, 0, 0].astype(float)
    expected = [function(all_values[(end_us - 1_700_000 < AT_US) & (end_us >= AT_US)]) for end_us in ends_us]
    np.testing.assert_allclose(values, expected, 2e-7)


def test_a_slow_result_holds_for_ten_minutes(history):
    times_s, values = points(history, 'max_over_time(x_ohm{name="West to East"}[1s])', 1000, 2000, 1)
    assert (times_s[0], times_s[-1], set(values)) == (1180, 1780, {58.25})


def test_alarms_and_incidents_mark_the_step_in_which_they_began(history):
    assert points(history, 'alarm{cause=""}', 1230, 1240, 0.2)[0].tolist() == [1234.6]
    assert points(history, 'incident{summary="A fault"}', 0, 7200, 600)[0].tolist() == [1800]


@pytest.mark.parametrize(
    ("selector", "channels"),
    [
        ("magnitude", ["VA", "IA", '"V" \\ [1]']),
        ('magnitude{ unit != "V", }', ["IA"]),
        ("{__name__=~'mag.*', channel!~`.A`}", ['"V" \\ [1]']),
        (r'magnitude{channel="\"V\" \\ [1]"}', ['"V" \\ [1]']),
        (r'{"magnitude", name=~"(VA at West|x\\.y)"}', ["VA"]),
        ('magnitude{channel=~"V"}', []),
    ],
)
def test_matchers(history, selector, channels):
    assert [labels["channel"] for labels in ask(history, "series", match=selector)] == channels


def test_what_grafana_asks_besides_queries(history):
    assert ask(history, "query", query="1+1", time=4) == {"resultType": "scalar", "result": [4, "2"]}
    assert ask(history, "label/__name__/values") == ["alarm", "angle_deg", "incident", "magnitude", "x_ohm"]
    assert ask(history, "label/pmu/values", match="magnitude", start=START_S, end=START_S + 1e4, limit=1) == [
        "7"
    ]
    assert ask(history, "labels", match="x_ohm") == ["__name__", "branch", "name", "subject"]
    [newest] = ask(history, "query", query=SELECTOR, time="2026-01-05T00:21:42Z")["result"]
    assert np.float32(newest["value"][1]) == sagging()[-1, 0, 0]
    assert ask(history, "query_range", query=SELECTOR, start=0, end=100, step=1)["result"] == []


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"query": "rate(magnitude[1m])"}, "min_over_time, avg_over_time"),
        ({"query": "sum(magnitude) by (pmu)"}, "is not understood"),
        ({"query": "{}"}, "is not understood"),
        ({"query": 'magnitude{pmu=~"("}'}, "not a regular expression"),
        ({"query": r'magnitude{pmu=~"\d"}'}, "unknown escape"),
        ({"query": "min_over_time(magnitude[$__interval])"}, "must be a duration"),
        ({"query": ""}, "`query` is required"),
        ({"step": "0"}, "1ms or more"),
        ({"step": "1ms"}, "25,000 points"),
        ({"start": "nan"}, "Unix seconds"),
        ({"end": "5"}, "before `start`"),
        ({"query": '{pmu=~".+"}'}, "6 series"),
    ],
)
def test_a_wrong_or_too_large_query_is_refused_with_the_reason(history, monkeypatch, wrong, message):
    monkeypatch.setattr("phasord.history._prometheus.MOST_SERIES", 5)
    with pytest.raises(InputError, match=message):
        ask(
            history,
            "query_range",
            **{"query": SELECTOR, "start": START_S, "end": START_S + 2000, "step": 1} | wrong,
        )
