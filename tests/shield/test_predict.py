from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend import InputError, Shield, Verdict
from cleann_backend.engines import make_engine
from cleann_backend.engines.cpu import CpuEngine
from cleann_backend.stages import Runtime, chunks
from tests.shield.victims import bare_output


@pytest.fixture
def mixed(shield, digits):
    return shield.prepare(np.concatenate([digits.clean[:40], digits.triggered[:20]]))


class Watched(CpuEngine):
    """Counts the rows that reach OMP, and gives NaN on request."""

    rows, broken = 0, False

    def residual_distance(self, *weights):
        distance = super().residual_distance(*weights)

        def watched(signals):
            self.rows += len(signals)
            return distance(signals) * np.float32(np.nan if self.broken else 1)

        return watched


def test_triggers_are_stopped_and_true_labels_recovered(shield, digits, victim_path):
    batch = shield.prepare(digits.triggered)
    assert np.mean(bare_output(victim_path, batch).argmax(axis=1) == digits.target) > 0.95
    answer = shield.predict(batch)
    assert np.mean(answer.label == digits.target) < 0.02
    assert np.mean(answer.verdict == Verdict.REPAIRED) > 0.9
    assert np.mean(answer.label == digits.truth) > 0.92


def test_clean_inputs_get_the_victims_own_output(shield, digits, victim_path):
    batch = shield.prepare(digits.clean)
    answer, bare = shield.predict(batch), bare_output(victim_path, batch)
    clean = answer.verdict == Verdict.CLEAN
    assert clean.mean() > 0.97
    assert_allclose(answer.output[clean], bare[clean], atol=1e-5)
    assert np.mean(answer.label == digits.labels) > np.mean(bare.argmax(1) == digits.labels) - 0.01


def test_the_outputs_keep_their_contract(either_shield, mixed, victim_path):
    batch = np.concatenate([mixed, np.random.default_rng(0).random(mixed.shape, np.float32)])
    answer = either_shield.predict(batch)
    blocked = answer.verdict == Verdict.BLOCKED
    assert blocked.any()
    assert_array_equal(answer.label, answer.output.argmax(axis=1))
    assert_array_equal(answer.score > 1, answer.verdict != Verdict.CLEAN)
    assert (answer.label != bare_output(victim_path, batch).argmax(axis=1))[blocked].all()
    types = [getattr(answer, name).dtype.name for name in ("label", "verdict", "score", "mask")]
    assert (types, answer.mask.shape) == (["int64", "int32", "float32", "uint8"], (120, 7, 7))


def test_an_answer_does_not_depend_on_its_batch_or_its_thread(either_shield, mixed):
    together = either_shield.predict(mixed)
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(either_shield.predict, mixed[:, None]))
    assert_array_equal([each.label[0] for each in alone], together.label)
    assert_array_equal([each.verdict[0] for each in alone], together.verdict)
    assert_allclose([each.score[0] for each in alone], together.score, atol=1e-2, rtol=1e-2)


def test_a_repaired_answer_is_the_victims_own_on_the_repair(shield, mixed, victim_path):
    mixed.flags.writeable = False
    explained = shield.explain(mixed)
    repaired = explained.prediction.verdict == Verdict.REPAIRED
    again = bare_output(victim_path, explained.repaired[repaired])
    assert repaired.sum() > 10
    assert_allclose(explained.prediction.output[repaired], again, atol=1e-4)
    assert_array_equal(explained.suspect, bare_output(victim_path, mixed).argmax(axis=1))


def test_only_flagged_inputs_pay_for_a_second_look(shield, mixed):
    engine = Watched()
    watched, flagged = Shield(shield.blueprint, Runtime(engine)), shield.predict(mixed).verdict > 0
    first_look = 7 * 7 + 1
    for rows, repairs in ((~flagged, range(1)), (flagged, range(1, 9))):
        engine.rows = 0
        watched.predict(mixed[rows])
        assert engine.rows // rows.sum() - first_look in repairs


def test_the_paper_preset_hides_masked_patches_and_passes_on_denoised_features(
    paper_shield, digits, victim_path
):
    batch = paper_shield.prepare(digits.clean[:20])
    assert not np.allclose(paper_shield.predict(batch).output, bare_output(victim_path, batch))
    batch[:, :, :4, 4:8] = np.indices((4, 4)).sum(axis=0) % 2
    explained = paper_shield.explain(batch)
    assert explained.prediction.mask[:, 0, 1].all()
    assert (explained.heat[:, 0, 1] > 1).all()
    assert not explained.repaired[:, :, :4, 4:8].any()


def test_nan_from_an_engine_is_never_clean(either_shield, mixed):
    engine = Watched()
    watched = Shield(either_shield.blueprint, Runtime(engine))
    engine.broken = True
    answer = watched.predict(mixed)
    assert (answer.verdict == Verdict.BLOCKED).all()
    assert np.isfinite(answer.output).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [1e6, 1e20, 3e38, -3e38])
def test_an_input_that_overflows_is_flagged_alone(either_shield, mixed, value):
    before = either_shield.predict(mixed[:4])
    mixed[0, 0, 3:9] = value
    for answer in either_shield.predict(mixed[:4]), either_shield.explain(mixed[:4]).prediction:
        assert answer.verdict[0] != Verdict.CLEAN
        assert np.isfinite(answer.score).all()
        assert_array_equal(answer.label[1:], before.label[1:])


@pytest.mark.parametrize(
    ("batch", "cause"),
    [
        (np.zeros((1, 28, 28), np.float32), r"shape \[1, 28, 28\]"),
        (np.zeros((1, 1, 28, 28)), "is float64"),
        (np.zeros((0, 1, 28, 28), np.float32), "has 0 images"),
        (np.full((1, 1, 28, 28), np.nan, np.float32), "not finite"),
        ([[0.0]], "NumPy array"),
    ],
)
def test_a_malformed_batch_is_refused_by_name(shield, batch, cause):
    with pytest.raises(InputError, match=cause):
        shield.predict(batch)


def test_the_torch_engine_gives_the_same_answers(shield, mixed):
    other = Shield(shield.blueprint, Runtime(make_engine("torch"))).predict(mixed)
    assert_array_equal(other.label, shield.predict(mixed).label)
    assert_array_equal(other.verdict, shield.predict(mixed).verdict)


def test_scores_that_are_left_out_flag_nothing(shield, digits):
    config = shield.blueprint.config.model_copy(update={"scores": ("noise",)})
    partial = Shield(replace(shield.blueprint, config=config))
    assert np.mean(partial.predict(shield.prepare(digits.triggered[:100])).verdict > 0) < 0.5


@pytest.mark.parametrize(("unit", "sizes"), [(1, [3, 3, 1]), (2, [2, 2, 2, 1]), (None, [7])])
def test_a_large_batch_is_run_in_chunks_unless_its_rows_may_mix(unit, sizes):
    seen, batch = [], np.arange(70, dtype=np.uint8).reshape(7, 10)

    def stage(inputs):
        seen.append(len(inputs["image"]))
        return {"doubled": 2 * inputs["image"]}

    found = chunks.in_chunks(stage, most_bytes=35, unit=lambda: unit)({"image": batch})
    assert seen == sizes and (found["doubled"] == 2 * batch).all()


def test_chunks_change_no_answer(shield_path, digits, monkeypatch):
    whole = Shield.load(shield_path)
    monkeypatch.setattr(chunks, "BYTES_A_THREAD", 5000)
    batch = whole.prepare([*digits.clean[:10], *digits.triggered[:10]])
    expected, found = whole.predict(batch), Shield.load(shield_path).predict(batch)
    np.testing.assert_array_equal(found.verdict, expected.verdict)
    np.testing.assert_allclose(found.output, expected.output, atol=1e-4)
