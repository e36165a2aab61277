"""What commonly trips Triton's users does not trip a shield."""

import itertools
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from tritonclient.utils import InferenceServerException

from cleann_backend import CleannError, InputError
from cleann_backend.cli import run
from cleann_backend.stages.wiring import RESULTS
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.contract.ports import public_names
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import export
from tests.triton.serving import PATIENCE, PROTOCOLS, agree, frozen

STAGES = ["dct_analyzer", "victim_front", "feature_analyzer", "victim_back", "aggregator"]


def code(site, name, stage=None):
    """All the machine code in a stage's process, whether loaded or compiled there."""
    (process,) = site.processes(site.stage(name, stage) if stage else name)
    regions = process.memory_maps(grouped=False)
    return "\n".join(f"{region.addr} {region.path}" for region in regions if "x" in region.perms)


def at_once(site, name, batches):
    with ThreadPoolExecutor(len(batches)) as pool:
        return [pool.submit(site.predict, name, batch) for batch in batches]


@pytest.mark.parametrize("model", ["plain", "fused"])
def test_any_subset_of_outputs_can_be_asked_for(request, site, shield, batch, input_name, model):
    names = [public_names(shield.blueprint.victim.spec)[tensor] for tensor in RESULTS]
    name, tensors = request.getfixturevalue(model), {input_name: batch[:2]}
    whole = site.infer(name, tensors)
    for count in range(1, len(names)):
        for subset in itertools.combinations(names, count):
            part = site.infer(name, tensors, outputs=subset)
            assert {output.name for output in part.get_response().outputs} == set(subset)
            assert all(np.array_equal(part.as_numpy(n), whole.as_numpy(n)) for n in subset)


def test_requests_share_a_batch_and_each_gets_its_own_rows(site, tuned, shield, batch):
    analyzer, parts = site.stage(tuned, "dct_analyzer"), [batch[:1], batch[1:3], batch[3:4]]
    before = site.statistics(analyzer).execution_count
    for answer, part in zip(at_once(site, tuned, parts), parts, strict=True):
        assert agree(answer.result(), shield.predict(part))
    assert site.statistics(analyzer).execution_count - before < len(parts)


def test_a_bad_request_fails_alone_and_without_a_traceback(site, tuned, shield, batch):
    parts = [batch[:1], np.full_like(batch[:1], np.nan), batch[1:2], batch[2:3] + np.inf]
    answers = at_once(site, tuned, parts)
    for index in (0, 2):
        assert agree(answers[index].result(), shield.predict(parts[index]))
    for index in (1, 3):
        error = answers[index].exception()
        assert isinstance(error, InputError)
        assert "not finite" in str(error)
        assert ".py" not in str(error)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("model", ["plain", "paper", "fused"])
def test_a_malformed_request_is_the_clients_fault(
    request, site, batch, input_name, model, protocol
):
    name = request.getfixturevalue(model)
    for bad in (batch * np.nan, batch[..., :20], batch.astype(np.float64), batch[0]):
        with pytest.raises(InferenceServerException) as caught:
            site.infer(name, {input_name: bad}, protocol=protocol)
        assert caught.value.status() in ("400", "StatusCode.INVALID_ARGUMENT")


def test_a_flood_of_bad_requests_does_not_hang_the_server(site, plain, clean):
    def flood():
        with RemoteShield(site.url(plain), timeout=PATIENCE / 4) as remote:
            for _ in range(400):
                with pytest.raises(InputError):
                    remote.predict(clean[:1] * np.nan)
            return remote.predict(clean[:1])

    with ThreadPoolExecutor(4) as pool:
        floods = [pool.submit(flood) for _ in range(4)]
    assert [each.result().verdict[0] for each in floods] == [0] * 4


def test_an_absurd_finite_input_is_never_clean(site, plain, batch):
    assert site.predict(plain, batch[:2] * np.float32(1e38)).verdict.all()


def test_shared_memory_stays_small_and_stops_growing(site, plain, batch):
    def used():
        processes = [site.processes(site.stage(plain, stage))[0] for stage in STAGES]
        regions = {m.path for p in processes for m in p.memory_maps() if "/dev/shm/" in m.path}
        return sum(Path(region).stat().st_size for region in regions)

    site.predict(plain, batch)
    first = used()
    for _ in range(15):
        site.predict(plain, batch)
    assert 0 < used() == first < 32 * 2**20


def test_only_a_stage_that_is_given_threads_starts_more(site, plain, tuned):
    def threads(name, stage):
        return site.processes(site.stage(name, stage))[0].num_threads()

    assert threads(tuned, "victim_back") == threads(plain, "victim_back")
    assert threads(tuned, "victim_front") > threads(plain, "victim_front")
    assert len(site.processes(site.stage(tuned, "aggregator"))) == 2


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_loads_only_what_it_uses(site, plain, batch, stage):
    site.predict(plain, batch)
    mapped = code(site, plain, stage)
    unused = ["torch", "matplotlib", "grpc", "llvmlite" if "victim" in stage else "onnx"]
    assert "/numpy/" in mapped
    assert [package for package in unused if f"/{package}/" in mapped] == []


def test_the_torch_engine_answers_alike_and_only_analyzers_load_it(
    site, deploy, shield_path, shield, batch
):
    deploy(shield_path, "torch", engine="torch", stages={"dct_analyzer": {"device": "cpu"}})
    assert agree(site.predict("torch", batch), shield.predict(batch))
    with_torch = [stage for stage in STAGES if "libtorch" in code(site, "torch", stage)]
    assert with_torch == ["dct_analyzer", "feature_analyzer"]


def test_numpy_2_on_a_stub_that_cannot_take_it_is_refused_at_load(site, shield_path, tmp_path):
    export(shield_path, tmp_path, "numpy2", Deployment(layout="fused"))
    script = tmp_path / "numpy2" / "1" / "model.py"
    # The stub is real. Its wheel cannot be installed beside NumPy 2, so only the number changes.
    claim = "import cleann_backend.shield, numpy\nnumpy.__version__ = '2.1.0'\n"
    script.write_text(script.read_text() + claim)
    shutil.move(tmp_path / "numpy2", site.repository)
    with pytest.raises(InferenceServerException, match=r"cannot work with NumPy 2\.1\.0"):
        site.client.load_model("numpy2")


def test_nothing_is_written_into_the_repository_at_run_time(site, plain, fused, batch):
    site.predict(plain, batch)
    site.predict(fused, batch)
    assert [p for p in site.repository.rglob("*") if p.suffix in (".pyc", ".nbi", ".nbc")] == []


@pytest.fixture(scope="module")
def frail(site, shield_path):
    site.deploy(shield_path, "frail", second_look_seconds=0.3)
    return "frail"


def test_the_first_requests_compile_and_import_nothing(site, frail, batch):
    before = [code(site, frail, stage) for stage in STAGES]
    for rows in (1, 2, len(batch)):
        site.predict(frail, batch[:rows])
    assert [code(site, frail, stage) for stage in STAGES] == before


def test_the_victims_halves_start_without_scipys_libraries(site, plain):
    for stage in "victim_front", "victim_back":
        assert "onnxruntime" in code(site, plain, stage)
        assert not re.search("scipy/(linalg|special|sparse|ndimage)", code(site, plain, stage))


def test_the_first_requests_to_a_fused_model_compile_nothing(site, deploy, shield_path, batch):
    deploy(shield_path, "fresh", layout="fused")
    before = code(site, "fresh")
    for rows in (1, 2, len(batch)):
        site.predict("fresh", batch[:rows])
    assert code(site, "fresh") == before


def test_the_second_look_gives_up_on_a_stuck_stage(site, frail, shield, attacked):
    evidence = site.evidence(frail, shield, attacked[:1])
    (front,) = site.processes(site.stage(frail, "victim_front"))
    with frozen(front), pytest.raises(InferenceServerException, match="did not answer in 0"):
        site.infer(site.stage(frail, "aggregator"), evidence)


def test_health_notices_a_dead_stage_that_readiness_misses(site, plain, frail, capsys):
    run(["health", site.url(plain)])
    assert "plain is healthy" in capsys.readouterr().out

    (analyzer,) = site.processes(site.stage(frail, "feature_analyzer"))
    analyzer.kill()
    assert site.client.is_model_ready(frail)
    with pytest.raises(CleannError):
        run(["health", site.url(frail), "--timeout", 5])
