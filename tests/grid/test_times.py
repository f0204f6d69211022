"""Times in tables, and times as people give them to `--from` and `--to`."""

from datetime import UTC

import numpy as np
import pytest

from phasord.grid import InputError
from phasord.grid._input.times import Span, TimeError, parse_span, parse_times_ns, parse_zone


def ns(text):
    return int(np.datetime64(text, "ns").astype(np.int64))


NOW_NS = ns("2026-01-15T12:00")


@pytest.mark.parametrize(
    "cell",
    [
        "2026-01-15 14:00:00.25 UTC+02:00",
        "2026-01-15 14:00:00.25 UTC+2",
        "01/15/2026 07:00:00.25 GMT-0500",
        "15.01.2026 17:30:00,25 (UTC+05:30)",
        "639040752002500000",
        "134129520002500000",
    ],
)
def test_offsets_have_their_everyday_sign_and_ticks_their_own_epoch(cell):
    assert parse_times_ns([cell]).tolist() == [ns("2026-01-15T12:00:00.25")]


def test_a_zone_serves_only_the_times_that_state_none():
    cells = ["2026-01-15 13:00:00", "2026-07-15 14:00:00", "2026-01-15T12:00:00Z", "1768478400"]
    times_ns = parse_times_ns(cells, zone=parse_zone("Europe/Madrid"))
    assert times_ns.tolist() == [NOW_NS, ns("2026-07-15T12:00"), NOW_NS, NOW_NS]


def test_the_hour_that_comes_twice_is_refused():
    with pytest.raises(TimeError, match="change of the clocks"):
        parse_times_ns(["2026-10-25 02:30:00"], zone=parse_zone("Europe/Madrid"))


@pytest.mark.parametrize(
    ("start", "end", "origin", "expected"),
    [
        ("2026-01-05 03:12", "2026-01-05T04:00+00:30", None, ("2026-01-05T03:12", "2026-01-05T03:30")),
        ("03:12", "03:15:30.5", None, ("2026-01-15T03:12", "2026-01-15T03:15:30.5")),
        ("23:50", "00:10", None, ("2026-01-14T23:50", "2026-01-15T00:10")),
        ("yesterday", "today", None, ("2026-01-14", "2026-01-15")),
        ("Yesterday 3pm", "+1h30m", None, ("2026-01-14T15:00", "2026-01-14T16:30")),
        ("2026-01-05", "2026-01-05", None, ("2026-01-05", "2026-01-06")),
        ("-2h", "now", None, ("2026-01-15T10:00", "2026-01-15T12:00")),
        ("1.5 days ago", "now-10 min", None, ("2026-01-14", "2026-01-15T11:50")),
        ("03:12", "+10s", "2020-05-05T03:12:30", ("2020-05-05T03:12", "2020-05-05T03:12:10")),
        ("00:05", "00:06", "2020-05-05T23:50", ("2020-05-06T00:05", "2020-05-06T00:06")),
        ("+2s", "+500ms", "2020-05-05T23:50", ("2020-05-05T23:50:02", "2020-05-05T23:50:02.5")),
        (None, "23:51", "2020-05-05T23:50", ("1970-01-01", "2020-05-05T23:51")),
    ],
)
def test_a_span_is_read_as_people_write_it(start, end, origin, expected):
    span = parse_span(start, end, now_ns=NOW_NS, origin_ns=origin and ns(origin), zone=UTC)
    assert span == Span(*map(ns, expected))


@pytest.mark.parametrize(
    ("start", "end", "reason"),
    [
        ("soon", None, "--from: 'soon' is not a date"),
        ("-2 fortnights", None, "is not a time"),
        ("25:00", None, "is not a time"),
        (None, "01/02/2026", "--to: '01/02/2026' may have the day or the month first"),
        ("-1h", "-2h", "--to -2h is not after --from -1h"),
    ],
)
def test_a_span_that_is_unclear_is_refused(start, end, reason):
    with pytest.raises(InputError, match=reason):
        parse_span(start, end, now_ns=NOW_NS)
