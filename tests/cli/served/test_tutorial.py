"""Runs the tutorial's commands as they stand, but for the ports, which are free ones."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from cleann_backend.triton.server.process import _claim_ports

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
COMMANDS = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines()
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def follow(folder, cleanup):
    """Gives each command with what it printed."""
    ports = _claim_ports("127.0.0.1", {"grpc": 0, "http": 0, "metrics": 0})
    flags = " ".join(f"--{kind}-port {port}" for kind, port in ports.items())
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    for command in COMMANDS:
        line = command.replace(":8001", f":{ports['grpc']}").replace(
            ":8002", f":{ports['metrics']}"
        )
        line = line.replace("sleep 1 ", "sleep 5 ")  # Other tests keep the machine busy.
        shell = {"shell": True, "cwd": folder, "env": os.environ | {"PATH": PATH}, **output}
        if line.startswith("cd "):
            folder /= line.removeprefix("cd ")
        elif line.startswith("cleann serve"):
            server = subprocess.Popen(f"exec {line.replace(' -- ', f' {flags} -- ')}", **shell)
            cleanup.callback(server.communicate)
            cleanup.callback(server.terminate)
            assert any("Triton is ready" in said for said in server.stdout)
        else:
            if line.startswith("cleann restore"):
                server.terminate()
                server.wait()
            done = subprocess.run(line, timeout=600, **shell)
            assert done.returncode == 0, f"{command}\n{done.stdout}"
            yield command, done.stdout


@pytest.mark.needs("curl")
def test_the_tutorial_goes_as_it_says(tmp_path):
    (tmp_path / "scripts").symlink_to(ROOT / "scripts")
    with ExitStack() as cleanup:
        transcript = list(follow(tmp_path, cleanup))
    print(*(f"$ {command}\n{said}" for command, said in transcript), sep="\n")

    def said(words):
        return [printed for command, printed in transcript if words in command]

    def lines(pattern, printed):
        return len(re.findall(pattern, printed, re.MULTILINE))

    backdoored, honest = said("cleann audit")
    assert "to class 0 (flower)" in backdoored and "The exit code is 3" in backdoored
    assert "Nothing was found" in honest and "The shield's own victim obeys it" in honest
    assert all(lines("^CLEAN", printed) >= 45 for printed in said("scenes traffic/"))
    assert lines(r"^(REPAIRED|BLOCKED) +0 \(flower\)", *said("first-attack/")) == 20
    assert lines(r'class_name="flower".* 2\d$', *said("curl")) == 1
    assert "Learned: trigger" in said("defend")[0]
    assert lines(r"^\w+ +[123] \(\w+\) .* trigger ", *said("second-attack/")) == 50
    [incident], [history] = said("cleann incident"), said("cleann history")
    assert lines("^Attack on ", incident) == lines(r"^Attack on class 0 \(flower\)", incident) == 1
    assert lines(r"^  (Served +2\d|Stopped +5\d):", incident) == 2
    assert re.findall(r"Z  (\w+) ", history) == ["export", "export", "defend"]
    assert "only watches" in said("first-attack/")[0]
    assert "contradicted the victim" in said("--out refitted")[0]
    assert "knew triggers" not in said("export refitted")[0]
    assert "version 2" in said("--out shield2")[0]
    assert "now version 2 is" in said("export shield2")[0]
    assert lines(r"^Trigger \w+, for class 0, is no longer known", *said("export shield2")) == 1
    assert not (tmp_path / "build/tutorial/models/scenes_verdicts").exists()
    assert list((tmp_path / "build/tutorial/triggers").glob("*.png"))
