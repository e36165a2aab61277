"""A shield that watches changes no answer, and counts those that it would have."""

import numpy as np

from cleann_backend import Shield
from cleann_backend.cli import run
from cleann_backend.stages.wiring import OUTPUT, VICTIM_OUTPUT
from tests.shield.victims import bare_output
from tests.triton.serving import PATIENCE, Traffic, agree, eventually, frozen


def changed(site, name):
    return site.metric("cleann_changed_answers_total", name, "mode")


def check_watching(answer, expected, own):
    assert np.allclose(answer.output, own, atol=1e-3)
    assert list(answer.label) == list(own.argmax(axis=1)) != list(expected.label)
    assert list(answer.verdict) == list(expected.verdict)
    assert list(answer.reason) == list(expected.reason)


def test_watching_turns_to_enforcing_under_load(
    site, deploy, victim_path, shield_path, shield, batch, tmp_path, capsys
):
    sample, kept = batch[:8], {"folder": tmp_path}
    expected, own = shield.predict(sample), bare_output(victim_path, sample)
    settings = {"layout": "fused", "drop_in": True, "reject": "flagged", "quarantine": kept}
    deploy(shield_path, "wary", mode="watch", **settings)
    watched = site.predict("wary", sample)
    check_watching(watched, expected, own)
    run(["health", site.url("wary")])
    assert "only watches" in capsys.readouterr().out
    would_change = np.count_nonzero(expected.label != own.argmax(axis=1))
    eventually(lambda: changed(site, "wary") == {"watch": would_change})
    reasons = {file.stem.rpartition("-")[2] for file in tmp_path.glob("*.npy")}
    assert reasons == set(expected.reason) - {""}

    enforcing = tmp_path / "deploy.yaml"
    enforcing.write_text("{mode: enforce, reject: null}")
    with Traffic(site.url("wary"), sample) as traffic:
        where = ["--repository", site.repository, "--name", "wary", "--server", site.url()]
        run(["export", shield_path, *where, "--config", enforcing])
        traffic.go_on()
    assert traffic.errors == []
    assert all(agree(answer, watched) or agree(answer, expected) for answer in traffic.answers)
    assert agree(traffic.answers[0], watched) and agree(traffic.answers[-1], expected)
    eventually(lambda: changed(site, "wary")["enforce"] > 0)


def test_a_client_that_asks_for_no_verdict_waits_for_no_second_look(
    site, deploy, shield_path, shield, attacked
):
    deploy(shield_path, "prompt", mode="watch", second_look_seconds=10 * PATIENCE)
    evidence, aggregator = (
        site.evidence("prompt", shield, attacked),
        site.stage("prompt", "aggregator"),
    )
    with frozen(*site.processes(site.stage("prompt", "victim_front"))):
        served = site.infer(aggregator, evidence, outputs=[OUTPUT]).as_numpy(OUTPUT)
        assert np.array_equal(served, evidence[VICTIM_OUTPUT])
        assert not any(changed(site, "prompt").values())
    eventually(lambda: changed(site, "prompt") == {"watch": len(attacked)})


def test_the_papers_pipeline_also_serves_the_victims_own_answer(
    site, deploy, victim_path, paper_shield_path, batch
):
    """There the victim gets a denoised copy even of a clean input."""
    deploy(paper_shield_path, "wary-paper", mode="watch")
    expected, own = Shield.load(paper_shield_path).predict(batch), bare_output(victim_path, batch)
    check_watching(site.predict("wary-paper", batch), expected, own)
    would_change = np.count_nonzero(expected.label != own.argmax(axis=1))
    eventually(lambda: changed(site, "wary-paper") == {"watch": would_change})
