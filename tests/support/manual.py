"""Running a page of the manual as its reader would."""

import os
import re
import shutil
import signal
import subprocess
from contextlib import suppress

from phasord.simulator._scenario import DEMO_NETWORK
from tests.support.data import ROOT
from tests.support.live import free_port


def blocks(page, *languages):
    return re.findall(rf"(?ms)^```({'|'.join(languages)})\n(.*?)^```$", page.read_text())


def run_examples(page, folder, programs):
    """With the `python` and `phasord` of the folder `programs`. Returns the exit status and what was printed."""
    shutil.copy(DEMO_NETWORK, folder)
    script, program = ["set -e"], ""
    for language, text in blocks(page, "sh", "python"):
        program += text * (language == "python")  # each goes on from the last
        script.append(text if language == "sh" else f"python - <<'END_OF_EXAMPLE'\n{program}END_OF_EXAMPLE")
    text = "\n".join(script)
    for port in set(re.findall(r"\b1[49]712\b", text)):
        text = text.replace(port, str(free_port()))
    environment = {**os.environ, "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    with (folder / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-c", text],
            cwd=folder,
            env=environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        status = shell.wait(400)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)  # the group that we made for it
    return status, (folder / "output").read_text()


def manuals_acl():
    """The rights that the manual gives phasord's Redis user, after its name and password."""
    page = (ROOT / "docs/deployment.md").read_text()
    return re.search(r"(?m)^user phasord on >\S+ (.+)$", page)[1].split()
