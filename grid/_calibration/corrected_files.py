"""A channel map and a network file that hold a calibration, as new files, with the list of what changed."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from phasord.grid._calibration.record import PhasorRows
from phasord.grid._channels import ChannelMap, write_channels
from phasord.grid._core.rows import PARAMETERS, parameter_values
from phasord.grid._input.errors import InputError
from phasord.grid._input.tables import write_table
from phasord.grid._network import Network
from phasord.grid._network_edits import Edit, write_edited_network

_BRANCH_FIELDS = dict(zip(PARAMETERS, ("r_pu", "x_pu", "b_pu", "ratio"), strict=True))


class FileChange(NamedTuple):
    """A row of the list."""

    subject: str
    field: str
    old: float
    new: float
    low: float
    high: float
    outcome: str = "changed"


class CorrectedFiles(NamedTuple):
    channels: Path
    network: Path
    changes: Path

    @classmethod
    def within(cls, folder: Path, network_file: Path) -> "CorrectedFiles":
        """Raises `InputError` rather than replace a file."""
        files = cls(folder / "channels.csv", folder / network_file.name, folder / "changes.csv")
        for path in filter(Path.exists, files):
            raise InputError(f"{path} exists already; give --write-corrected a new folder")
        return files


def write_corrected_files(
    files: CorrectedFiles,
    message: Mapping[str, Any],
    network_file: Path,
    network: Network,
    channels: ChannelMap,
    followed: Network,
) -> list[FileChange]:
    """`message` is of the `calibration` topic. `followed` is the network with its taps as they now stand."""
    if message["status"] != "ok":
        raise InputError(f"nothing is written, since {message['reason']}")
    rows, changes = list(channels.channels), []
    for row, entry in zip(PhasorRows.of(channels.points).row.tolist(), message["channels"], strict=True):
        if entry["status"] == "fitted":
            subject = f"channel:{entry['pmu']}/{entry['channel']}"
            own = [
                _change(subject, name, getattr(rows[row], name), entry[name])
                for name in ("gain", "shift_deg")
            ]
            rows[row] = rows[row].model_copy(update={change.field: change.new for change in own})
            changes += own
    files.channels.parent.mkdir(parents=True, exist_ok=True)
    with files.channels.open("w", encoding="utf-8", newline="") as file:
        write_channels(file, rows)
    changes += _write_network(network_file, files.network, dict(_edits(message, network, followed)))
    with files.changes.open("w", encoding="utf-8", newline="") as file:
        write_table(file, FileChange._fields, changes)
    return changes


def _change(subject: str, field: str, old: float, interval: Mapping[str, float]) -> FileChange:
    values = old, interval["value"], interval["low"], interval["high"]
    old, new, low, high = (float(f"{value:.6g}") for value in values)
    return FileChange(subject, field, old, new, low, high)


def _edits(
    message: Mapping[str, Any], network: Network, followed: Network
) -> Iterator[tuple[Edit, FileChange]]:
    values, now = parameter_values(network), parameter_values(followed)
    for entry in (entry for entry in message["branches"] if entry["status"] == "fitted"):
        position = network.find_named_branch(entry["branch"])
        for old, current, (parameter, field) in zip(
            values[:, position], now[:, position], _BRANCH_FIELDS.items(), strict=True
        ):
            if (interval := entry[field]) is None:
                continue
            change = _change(f"branch:{entry['branch']}", parameter, old, interval)
            if current != old:
                change = change._replace(outcome="left: it follows a tap, a test report or switching")
            elif old == 0 and change.low <= 0 <= change.high:
                continue
            elif parameter == "r" and change.new * old < 0:
                change = change._replace(outcome="left: too small to measure")
            yield Edit(position, parameter, change.new), change


def _write_network(source: Path, target: Path, changes: dict[Edit, FileChange]) -> list[FileChange]:
    edits = [edit for edit, change in changes.items() if change.outcome == "changed"]
    try:
        unwritten, reason = write_edited_network(source, target, edits), "the file has no field for it"
    except InputError:
        unwritten, reason = edits, "only MATPOWER and RAW files can be written"
    for edit in unwritten:
        changes[edit] = changes[edit]._replace(outcome=f"left: {reason}")
    return list(changes.values())
