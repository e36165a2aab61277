import os
import subprocess
import sys

RUN = """
import numpy as np
from cleann_backend.victim import Session
from tests.victim.graphs import plain

print(Session(plain().SerializeToString())(np.zeros((1, 1, 28, 28), "f4"))[0].shape)
"""


def test_onnx_runtime_keeps_no_record_of_its_use(tmp_path):
    environment = {key: value for key, value in os.environ.items() if "TELEMETRY" not in key}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", RUN], env=environment, text=True)
    assert printed.strip() == "(1, 10)"
    assert not list(tmp_path.rglob("Microsoft"))
