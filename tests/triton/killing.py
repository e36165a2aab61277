"""Run a command in copy after copy of a folder, killed one file operation later each time."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

OPERATIONS = ("os.rename", "shutil.copytree", "shutil.rmtree")


def killed_copies(folder, *command):
    """The copies in order. In the last, `cleann COMMAND` ran to its end."""
    subprocess.run([sys.executable, __file__, folder, *command], check=True)
    copies = folder.parent.glob(f"{folder.name}-*[0-9]")
    return sorted(copies, key=lambda copy: int(copy.name.rpartition("-")[2]))


def run_until(limit, command):
    operations = itertools.count()

    def die_in_time(event, _):
        if event in OPERATIONS and next(operations) == limit:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(die_in_time)
    run(command)
    os._exit(0)


if __name__ == "__main__":
    from cleann_backend.cli import run
    from cleann_backend.triton.repository import switch

    switch.SETTLE_SECONDS = 0
    original, *words = sys.argv[1:]
    for limit in range(200):
        copy = shutil.copytree(Path(original), f"{original}-{limit}", copy_function=os.link)
        if not (child := os.fork()):
            os.chdir(copy)
            run_until(limit, words)
        if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
            sys.exit(code)
    sys.exit("The command never finished.")
