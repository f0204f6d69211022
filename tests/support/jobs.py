"""A job that says where it runs. As a module, it is `phasord` with that job registered."""

import os
import time
from pathlib import Path

from phasord.daemon._jobs import job

WORKER = ["-m", "tests.support.jobs"]


@job("report_process")
def report_process(argument):
    path, duration_s = argument
    Path(path).write_text(f"{os.getppid()} {os.getpid()}")
    time.sleep(duration_s)
    return os.getppid()


if __name__ == "__main__":
    from phasord.cli import main

    main()
