"""The log of a command whose standard error fails."""

import subprocess
import sys

FULL_FOR_A_WHILE = """
import logging, resource
from phasord.cli._logs import set_up_logging
set_up_logging(False)
for limit, text in ((0, "while the disk is full"), (resource.RLIM_INFINITY, "afterwards")):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    for number in range(200):
        logging.warning("%s %s", number, text)
"""


def test_a_log_on_a_full_disk_says_so_once_when_there_is_room_again(tmp_path):
    with (tmp_path / "log").open("w") as log:
        subprocess.run([sys.executable, "-c", FULL_FOR_A_WHILE], stderr=log, check=True, timeout=60)
    text = (tmp_path / "log").read_text()
    assert (text.count("could not be written"), text.count("afterwards"), "Traceback" in text) == (
        1,
        200,
        False,
    )
    assert "File too large" in text
