from contextlib import closing

import numpy as np

from cleann_backend import Shield
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server
from tests.shield.victims import DICTIONARY
from tests.victim.test_end_to_end import clean_then_noise


def test_a_transformer_is_served_as_it_runs_in_process(form, digits, tmp_path):
    """Its halves need a trial run, which Triton's embedded Python must be able to start."""
    shield = Shield.fit(form("traced_transformer_of_one").source, digits.fit[:150], DICTIONARY)
    shield.save(tmp_path / "shield")
    export(tmp_path / "shield", tmp_path / "models", "transformer")
    batch = shield.prepare(clean_then_noise(digits))
    with (
        Server(tmp_path / "models") as server,
        closing(RemoteShield(f"grpc://{server.grpc_address}/transformer")) as remote,
    ):
        served = remote.predict(batch)
    expected = shield.predict(batch)
    np.testing.assert_array_equal(served.verdict, expected.verdict)
    np.testing.assert_allclose(served.output, expected.output, atol=1e-4)
