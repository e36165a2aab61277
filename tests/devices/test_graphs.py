"""The `onnx` engine's graphs: what they hold, what they give, and how often they are run."""

import numpy as np
import onnx
import onnxruntime
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend import InputError, Shield, Verdict
from cleann_backend.engines import make_engine
from cleann_backend.engines.onnx import engine as onnx_engine
from cleann_backend.engines.onnx.tensor import trace
from cleann_backend.engines.protocol import UntraceableError
from cleann_backend.victim import find_crossings
from tests.devices.checks import NO_DEVICE, assert_same_verdicts
from tests.engines.oracle import agreement, normal, problem
from tests.shield.victims import DICTIONARY, noise, random_victim

ON_CUDA = set(
    """
    Abs Add ArgMax Cast Concat Constant Conv Div Erf Flatten Gather GlobalAveragePool Greater
    HardSigmoid Identity LayerNormalization MatMul Max Min Mul Neg Pad ReduceMax ReduceMean
    ReduceSum Relu Reshape Sign Slice Softmax Sqrt Sub Tanh Transpose
    """.split()  # noqa: SIM905
)


@pytest.fixture
def graphs(monkeypatch):
    """Each that the engine opens."""
    opened, real = [], onnx_engine.open_session
    monkeypatch.setattr(
        onnx_engine,
        "open_session",
        lambda model, *given, **named: opened.append(model) or real(model, *given, **named),
    )
    return opened


@pytest.fixture
def calls(monkeypatch):
    """The rows of each call into ONNX Runtime."""
    core, rows = onnxruntime.capi._pybind_state.InferenceSession, []
    real = core.run

    def run(session, names, given, options):
        rows.append(len(next(iter(given.values()))))
        return real(session, names, given, options)

    monkeypatch.setattr(core, "run", run)
    return rows


def as_a_graph(operator):
    return lambda rows: make_engine("onnx").fused(lambda t: {"y": operator(t["x"])})({"x": rows})[
        "y"
    ]


def test_omp_as_a_graph_is_scikit_learns(graphs):
    atoms, signals = problem(length=20, atoms=70, signals=200)
    found = as_a_graph(make_engine("onnx").sparse_residual(atoms, 6))(signals)
    assert len(graphs) == 1
    assert agreement(found, atoms, 6, signals) > 0.98


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: x[:, 1, ::2][:, None] - x.max(axis=(1, 2), keepdims=True),
        lambda x: np.hstack(np.hsplit(1 / (2 + np.exp(-x)), 2)[::-1]).reshape(-1, 5)[:, -1:],
        lambda x: np.copysign(np.sqrt(np.abs(x)), x).transpose(0, 2, 1) @ normal(4, 3),
        lambda x: np.take(x, np.array([4, 0]), axis=2) * (x[:, :, 1:3] > 0),
        lambda x: np.rint(90 * x).clip(0, 255).astype(np.uint8),
    ],
)
def test_a_traced_formula_gives_what_numpy_does(formula, graphs):
    rows = normal(7, 4, 5)
    assert_allclose(as_a_graph(formula)(rows), formula(rows), rtol=1e-5, atol=1e-6)
    assert not find_crossings(onnx.load_from_string(graphs[0]))


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: np.sort(x),
        lambda x: np.array([row * 2 for row in x]),
        lambda x: x[::-1],
        lambda x: x - x.mean(axis=0),
        lambda x: x.cumsum(axis=1),
        lambda x: x.sum(axis=1, dtype=float),
    ],
)
def test_a_formula_that_makes_no_graph_runs_in_numpy(formula):
    rows = normal(3, 4)
    with pytest.raises(UntraceableError):
        trace(lambda given: {"y": formula(given["x"])}, {"x": rows})
    assert_array_equal(as_a_graph(formula)(rows), formula(rows))


def test_every_witness_gives_the_default_engines_verdicts_by_proven_graphs(
    witnessed_path, disputed, graphs
):
    batch, expected = disputed
    shield = Shield.load(witnessed_path, engine="onnx")
    assert_same_verdicts(shield.predict(batch), expected)
    assert len(graphs) == 2 + bool(shield.blueprint.hard_look)
    for model in map(onnx.load_from_string, graphs):
        assert {node.op_type for node in model.graph.node} <= ON_CUDA
        assert len(model.graph.input) > 1 or not find_crossings(model)


def test_no_row_sways_another_even_if_it_overflows(witnessed_path, disputed):
    shield, batch = Shield.load(witnessed_path, engine="onnx"), disputed[0][:12].copy()
    alone = shield.predict(batch[1:])
    batch[0] = 1e30
    together = shield.predict(batch)
    assert together.verdict[0] != Verdict.CLEAN
    assert_allclose(together.score[1:], alone.score, rtol=1e-3, atol=1e-3)


def test_a_batch_takes_one_call_a_stage_and_a_round_of_repairs_is_one_batch(
    witnessed_path, digits, calls
):
    shield = Shield.load(witnessed_path, engine="onnx")
    clean, looks = shield.prepare(digits.clean[:100]), bool(shield.blueprint.hard_look)
    clean = clean[shield.predict(clean).verdict == Verdict.CLEAN][:64]
    calls.clear()
    shield.predict(clean)
    assert calls[:4] == [64] * 4 and len(calls) == 4 + looks
    calls.clear()
    assert shield.predict(shield.prepare(digits.triggered[:20])).verdict.sum() > 15
    assert len(calls) <= 4 + looks + 3 * 3


def test_learned_triggers_and_the_paper_preset_run_as_graphs_too(
    shield_path, paper_shield_path, digits, tmp_path, graphs
):
    Shield.load(shield_path).learn_trigger(digits.triggered[:20])[0].save(tmp_path / "taught")
    for path in tmp_path / "taught", paper_shield_path:
        usual = Shield.load(path)
        batch = usual.prepare([*digits.clean[:20], *digits.triggered[20:30]])
        assert_same_verdicts(Shield.load(path, engine="onnx").predict(batch), usual.predict(batch))
    assert len(graphs) == 4


def test_an_image_that_its_patches_do_not_divide_is_mirrored_in_the_graph(tmp_path, graphs):
    shape = (3, 13, 18)
    usual = Shield.fit(random_victim(shape), noise(60, shape), DICTIONARY)
    usual.save(tmp_path / "shield")
    batch, shield = noise(9, shape, seed=1), Shield.load(tmp_path / "shield", engine="onnx")
    assert_allclose(shield.explain(batch).heat, usual.explain(batch).heat, rtol=1e-3)
    assert len(graphs) == 2


def test_a_device_that_would_hand_our_operators_to_the_cpu_is_refused(shield_path):
    with pytest.raises(InputError, match=f"wholly on '{NO_DEVICE}'.*CPU"):
        Shield.load(shield_path, providers=[NO_DEVICE, "CPUExecutionProvider"])
