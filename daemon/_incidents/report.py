"""An incident's report, as one HTML or PDF file, with its phasors as COMTRADE beside it."""

import base64
import io
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from phasord.daemon._incidents.figures import draw_map, draw_signals, has_place, map_key, phasors_of
from phasord.daemon._incidents.store import Record
from phasord.grid import InputError, Network
from phasord.grid._figures import new_figure
from phasord.grid._incidents._event import LOSSES
from phasord.grid._incidents._story import spoken
from phasord.grid._names import subject_name, with_names
from phasord.history import Traces
from phasord.history._comtrade import write_comtrade
from phasord.history._folder import Interval, whole_file
from phasord.history._patterns import Catalogue
from phasord.history._reader import message_time_us
from phasord.history._rows import Contents

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SUFFIXES = (".html", ".htm", ".pdf")
_EVIDENCE = {
    "breaker": "Reported by a breaker.",
    "current": "Seen in its own current.",
    "topology": "Follows from the branches that opened.",
    "phasors": "Inferred from the PMUs' phasors.",
    "frequency": "Inferred from the PMUs' frequencies.",
}
_IMBALANCES = {
    "fault": "the fault was cleared",
    "generator_trip": "the loss of generation",
    "load_loss": "the loss of load",
    "islanding": "the split",
}
_SIGNALS_KEY = (
    "The positive sequence at the PMUs that moved most, as they report it. Flows are into each branch. A jump of "
    "the angles shows as a brief spike in the frequency, which the nadir, the peak and the ROCOF leave out."
)
_A4_IN, _MARGIN_IN, _LINE_IN, _LINE_CHARACTERS = (8.27, 11.69), 0.7, 0.19, 98
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1b1f23; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; margin-bottom: 0; } h2 { font-size: 1.1rem; margin-top: 1.8rem; break-after: avoid; }
table { border-collapse: collapse; }
td { padding: .3rem 1.2rem .3rem 0; vertical-align: top; border-top: 1px solid #ddd; }
td:first-child { white-space: nowrap; color: #555; } img { width: 100%; } .note { color: #555; font-size: .87rem; }
"""


class _Picture(NamedTuple):
    title: str
    key: str
    height_in: float
    draw: Callable[["Figure"], None]


class _Content(NamedTuple):
    title: str
    byline: str
    summary: str
    tables: dict[str, list[tuple[str, str]]]
    pictures: list[_Picture]


def check_report_path(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: name the report with the suffix .html or .pdf")


def write_report(record: Record, network: Network | None, path: Path) -> list[Path]:
    """By the suffix of `path`. It returns the files written. A daemon must call it in a worker."""
    check_report_path(path)
    document = report_bytes(record, network, as_pdf=path.suffix.lower() == ".pdf")
    with whole_file(path) as partial:
        partial.write_bytes(document)
    return [path, *write_phasors(record, network, path.with_suffix(".cfg"))]


def report_bytes(record: Record, network: Network | None, as_pdf: bool = False) -> bytes:
    """The HTML needs no other file, and has no script. `network` gives the names and the map."""
    incident = record["incident"]
    pictures = [
        _Picture("What the PMUs saw", _SIGNALS_KEY, 8.6, lambda figure: draw_signals(figure, record, network))
    ]
    if network and has_place(record, network):
        pictures.insert(
            0,
            _Picture("Map", map_key(record, network), 4.6, lambda figure: draw_map(figure, record, network)),
        )
    unfinished = " It was still open when this was recorded." * (incident["state"] == "open")
    tables = {
        "Timeline (UTC)": list(_timeline(incident, network)),
        "Frequency and swings": list(_figures(incident)),
    }
    content = _Content(
        f"Incident of {incident['since'][:10]} at {incident['since'][11:19]} UTC",
        f"Incident {incident['id']}, as phasord {version('phasord')} found it in PMU data.{unfinished}",
        incident["summary"],
        {title: rows for title, rows in tables.items() if rows},
        pictures,
    )
    return _as_pdf(content) if as_pdf else _as_html(content).encode()


def write_phasors(record: Record, network: Network | None, path: Path) -> list[Path]:
    """As the COMTRADE record `path`, with its `.dat`. There is none if no phasor was kept."""
    times_s, values = phasors_of(record)
    if not (len(times_s) and values):
        return []
    channels = record["phasors"]["channels"]
    times_us = message_time_us(record["incident"]["since"]) + np.array(
        record["phasors"]["after_us"], np.int64
    )
    signals: dict[str, Any] = {}
    for channel, phasors in zip(channels, values, strict=True):
        signals[f"{channel['channel']}/magnitude"] = np.abs(phasors)
        signals[f"{channel['channel']}/angle_deg"] = np.degrees(np.angle(phasors))
    attributes = {
        "unit": [channel["unit"] for channel in channels],
        "name": [(network and subject_name(network, x["subject"])) or x["subject"] for x in channels],
        "nominal_hz": [record["frequency"]["nominal_hz"]] * len(channels),
    }
    contents = Contents(
        "incident", [x["channel"] for x in channels], ("magnitude", "angle_deg"), True, attributes
    )
    held = Interval(int(times_us[0]), int(times_us[-1]) + 1)
    write_comtrade(path, [Traces(times_us * 1000, signals)], list(signals), Catalogue([contents]), held)
    return [path, path.with_suffix(".dat")]


def _timeline(incident: Mapping[str, Any], network: Network | None) -> Iterator[tuple[str, str]]:
    for event in incident["events"]:
        text = f"{event['text']} {_EVIDENCE[event['evidence']]}"
        others = [spoken(subject) for subject in event["candidates"] if subject != event["subject"]]
        if others and (event["subject"] or len(others) > 4):
            listing = with_names(network, ", ".join(others)) if network else ", ".join(others)
            text += f" {'Less likely' if event['subject'] else 'All that fit'}: {listing}."
        yield event["time"][11:23], text


def _figures(incident: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if frequency := incident["frequency"]:
        yield "Before", f"{frequency['before_hz']:.3f} Hz"
        extreme = "Nadir" if frequency["extreme_hz"] < frequency["before_hz"] else "Peak"
        yield extreme, f"{frequency['extreme_hz']:.3f} Hz, after {frequency['extreme_after_s']:.1f} s"
        if frequency["rocof_hz_s"] is not None:
            yield (
                "ROCOF",
                f"{frequency['rocof_hz_s']:+.3f} Hz/s, over half a second after {_imbalance(incident)}",
            )
        if frequency["settling_hz"] is not None:
            yield "Settling", f"{frequency['settling_hz']:.3f} Hz, as the mean of the last 5 s"
    if mode := incident["ringdown"]:
        yield "Ringdown", f"{mode['frequency_hz']:.2f} Hz with {mode['damping_percent']:.1f} % damping"


def _imbalance(incident: Mapping[str, Any]) -> str:
    kinds = [event["kind"] for event in incident["events"]]
    loss = next((kind for kind in kinds if kind in LOSSES), None)
    return _IMBALANCES.get(loss or kinds[0], "the first event")


def _as_html(content: _Content) -> str:
    parts = [
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><title>{escape(content.title)}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style></head><body>',
        f'<h1>{escape(content.title)}</h1><p class="note">{escape(content.byline)}</p>',
        f"<h2>Summary</h2><p>{escape(content.summary)}</p>",
    ]
    for title, rows in content.tables.items():
        cells = (f"<tr><td>{escape(label)}</td><td>{escape(text)}</td></tr>" for label, text in rows)
        parts += [f"<h2>{title}</h2><table>", *cells, "</table>"]
    for picture in content.pictures:
        with new_figure(9.5, picture.height_in) as figure:
            picture.draw(figure)
            figure.savefig(image := io.BytesIO(), format="png", dpi=150)  # mail programs do not show SVG
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        parts.append(
            f'<h2>{picture.title}</h2><img alt="{picture.title}" src="{source}"><p class="note">{picture.key}</p>'
        )
    return "\n".join([*parts, "</body></html>\n"])


def _as_pdf(content: _Content) -> bytes:
    from matplotlib import rc_context
    from matplotlib.backends.backend_pdf import PdfPages

    heading, note = {"weight": "bold", "size": 11}, {"color": "#555555", "size": 8}
    lines: list[tuple[str, str, dict[str, Any]]] = [(content.title, "", {"weight": "bold", "size": 15})]
    lines += [(line, "", note) for line in _wrapped(content.byline, _LINE_CHARACTERS)]
    lines += [
        ("", "", {}),
        ("Summary", "", heading),
        *((x, "", {}) for x in _wrapped(content.summary, _LINE_CHARACTERS)),
    ]
    for title, rows in content.tables.items():
        lines += [("", "", {}), (title, "", heading)]
        for label, text in rows:
            lines += [
                (label * (not k), line, {}) for k, line in enumerate(_wrapped(text, _LINE_CHARACTERS - 16))
            ]
    per_page = int((_A4_IN[1] - 2 * _MARGIN_IN) / _LINE_IN)
    pages = [lines[start : start + per_page] for start in range(0, len(lines), per_page)]
    placed: list[list[tuple[int, _Picture]]] = [[] for _ in pages]
    for picture in content.pictures:
        blank: list[tuple[str, str, dict[str, Any]]] = [("", "", {})] * round(picture.height_in / _LINE_IN)
        own = [
            ("", "", {}),
            (picture.title, "", heading),
            *blank,
            ("", "", {}),
            *((x, "", note) for x in _wrapped(picture.key, 115)),
        ]
        if len(pages[-1]) + len(own) > per_page:
            pages, placed = [*pages, []], [*placed, []]
        placed[-1].append((len(pages[-1]) + 2, picture))
        pages[-1] += own
    # Fonts of type 42 keep the text searchable.
    with (
        rc_context({"pdf.fonttype": 42}),
        PdfPages(document := io.BytesIO(), metadata={"Title": content.title}) as pdf,
    ):
        for page, pictures in zip(pages, placed, strict=True):
            with new_figure(*_A4_IN) as figure:
                _draw_page(figure, page, pictures)
                pdf.savefig(figure)
    return document.getvalue()


def _draw_page(
    figure: "Figure", lines: list[tuple[str, str, dict[str, Any]]], pictures: list[tuple[int, _Picture]]
) -> None:
    width_in, height_in = _A4_IN
    for row, (first, second, style) in enumerate(lines):
        for indent_in, text in ((0.0, first), (1.1, second)):
            place = (_MARGIN_IN + indent_in) / width_in, 1 - (_MARGIN_IN + row * _LINE_IN) / height_in
            figure.text(*place, text, **{"size": 9, **style})
    for row, picture in pictures:  # a page has room for one
        bottom = 1 - (_MARGIN_IN + (row - 0.7) * _LINE_IN + picture.height_in) / height_in
        area = _MARGIN_IN / width_in, bottom, 1 - 2 * _MARGIN_IN / width_in, picture.height_in / height_in
        figure.set_layout_engine("constrained", rect=area)
        picture.draw(figure)


def _wrapped(text: str, width: int) -> list[str]:
    """A number stays on one line with its unit."""
    text = re.sub(r"(?<=\d) (?=(pu|ms|s|MW|Hz|%)(?!\w))", "\0", re.sub(r"[\x00-\x1f]", " ", text))
    return [line.replace("\0", " ") for line in textwrap.wrap(text, width, break_on_hyphens=False)]
