"""The alert rules, run by promtool on simulated traffic."""

import json
import subprocess
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from cleann_backend.demo.digits import stamp
from tests.triton.serving import eventually

RULES = Path(__file__).parents[2] / "deploy" / "alerts.yaml"
CHANGING = 'alertname="CleannAnswersChanging"'
ATTACK, DRIFT = 'alertname="CleannAttackOnOneClass", suspect="2"', 'alertname="CleannDrift"'

pytestmark = pytest.mark.needs("promtool")


def series(name, values, label=""):
    return {"series": f'{name}{{shield="signs", process="1", {label}}}', "values": values}


def steady(name, step, label=""):
    return series(name, f"0+{step}x40", label)


def traffic(flagged, contradicted):
    """Beside a thousand clean images a minute."""
    inputs = [
        series("cleann_expected_alarm_ratio", "0.01+0x40"),
        steady("cleann_verdicts_total", 1000, 'verdict="clean"'),
        steady("cleann_verdicts_total", sum(flagged), 'verdict="repaired"'),
        steady("cleann_changed_answers_total", sum(contradicted)),
        steady("cleann_reasons_total", sum(flagged), 'reason="noise"'),
        steady("cleann_reasons_total", 1, 'reason="patch"'),
    ]
    for name, counts in ("flagged", flagged), ("contradicted", contradicted):
        inputs += [
            steady(f"cleann_{name}_total", n, f'suspect="{c}"') for c, n in enumerate(counts)
        ]
    return inputs


def check(folder, inputs, firing, **more):
    expression = {
        "expr": 'count by (alertname, suspect) (ALERTS{alertstate="firing"})',
        "eval_time": "35m",
        "exp_samples": [{"labels": f"{{{labels}}}", "value": 1} for labels in firing],
    }
    promtool(folder, inputs, [expression], **more)


def check_ever(folder, inputs, minutes, firing):
    """The alerts that fire at any time after the first of `minutes`, and up to the second."""
    start, end = minutes
    fired = f'count_over_time(ALERTS{{alertstate="firing"}}[{end - start}m])'
    expression = {
        "expr": f"count by (alertname, suspect) ({fired})",
        "eval_time": f"{end}m",
        "exp_samples": [{"labels": f"{{{labels}}}", "value": 1} for labels in firing],
    }
    promtool(folder, inputs, [expression])


def promtool(folder, inputs, expressions, **more):
    case = {"interval": "1m", "input_series": inputs, "promql_expr_test": expressions, **more}
    (folder / "case.json").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case]}))
    subprocess.run(["promtool", "test", "rules", folder / "case.json"], check=True)


CASES = {
    "chance": ([2, 2, 2, 2, 2], [0, 0, 0, 0, 0], []),
    "chance in one class": ([10, 0, 0], [10, 0, 0], []),
    "attack": ([2, 2, 60, 2, 2], [0, 0, 55, 0, 0], [ATTACK]),
    "attack during drift": ([90, 90, 150, 90], [1, 1, 90, 1], [ATTACK]),
    "attack from the common class on a rare one": ([9, 0, 60], [0, 0, 60], [ATTACK]),
    "attack on every class": ([30] * 5, [28] * 5, [CHANGING]),
    "slight attack on four classes": ([9, 9, 9, 9, 2], [7, 7, 7, 7, 0], [CHANGING]),
    "drift": ([14, 14, 14, 14, 14], [1, 0, 0, 1, 0], [DRIFT]),
    "drift where one class is most of the traffic": ([2, 2, 900], [0, 0, 20], [DRIFT]),
    "attack on the first release": ([2, 2, 60, 2, 2], [], [ATTACK]),
}


@pytest.mark.parametrize(("flagged", "contradicted", "firing"), CASES.values(), ids=CASES)
def test_the_rules_tell_an_attack_from_drift(tmp_path, flagged, contradicted, firing):
    check(tmp_path, traffic(flagged, contradicted), firing)


def grainy(images):
    grain = np.random.default_rng(0).normal(0, 20, images.shape)
    return np.clip(images + grain, 0, 255).astype(np.uint8)


def ruled(images):
    lined = images.copy()
    lined[:, 3::7] = np.maximum(lined[:, 3::7], 60)
    return lined


@pytest.mark.parametrize("cause", ["grain", "ruled paper", "trigger"])
def test_real_traffic_of_one_class_fires_the_right_alert(
    site, plain, shield, digits, tmp_path, cause
):
    def counted(name):
        by_class = site.metric(f"cleann_{name}_total", plain, "suspect")
        return np.array([by_class[str(label)] for label in range(10)], int)

    def settled():
        time.sleep(1)  # The metrics lag.
        return counted("flagged"), counted("contradicted")

    common = digits.clean[digits.labels == 3]
    images, firing = {
        "grain": (grainy(common), []),
        "ruled paper": (ruled(common), [DRIFT]),
        "trigger": (stamp(common), [ATTACK.replace("2", str(digits.target))]),
    }[cause]
    before = settled()
    alarms = np.count_nonzero(site.predict(plain, shield.prepare(images)).verdict)
    eventually(lambda: (counted("flagged") - before[0]).sum() >= alarms)
    flagged, contradicted = np.subtract(settled(), before).tolist()
    check(tmp_path, traffic(flagged, contradicted), firing)


@pytest.mark.parametrize(("minute", "firing"), [(30, [ATTACK]), (15, [])], ids=["recent", "past"])
def test_a_burst_within_one_scrape_at_a_new_class_is_seen(tmp_path, minute, firing):
    burst, label = f"_x{minute} 5000+0x20", 'suspect="2"'
    inputs = [
        *traffic([2, 2], [0, 0]),
        series("cleann_verdicts_total", f"0+0x{minute - 1} 5000+0x20", 'verdict="blocked"'),
        series("cleann_flagged_total", burst, label),
        series("cleann_contradicted_total", burst, label),
    ]
    check(tmp_path, inputs, firing)


def test_drift_names_the_commonest_reason(tmp_path):
    summary = (
        "signs: inputs are unlike the fit images; "
        "look at the quarantine before you fit on recent ones"
    )
    alert = {
        "exp_labels": {"shield": "signs", "severity": "warning"},
        "exp_annotations": {"summary": summary, "reason": "noise"},
    }
    test = {"eval_time": "35m", "alertname": "CleannDrift", "exp_alerts": [alert]}
    check(tmp_path, traffic([50, 50], [0, 0]), [DRIFT], alert_rule_test=[test])


@pytest.mark.parametrize("values", ["0+5x40", "_x33 5+0x9"], ids=["steady", "first value"])
@pytest.mark.parametrize("counter", ["cleann_hurried_total", "cleann_refused_total"])
def test_a_flood_is_an_alert(tmp_path, counter, values):
    check(tmp_path, [series(counter, values)], ['alertname="CleannOverloaded"'])


def test_a_journal_that_drops_lines_is_an_alert(tmp_path):
    inputs = [steady("cleann_journal_dropped_total", 5)]
    check(tmp_path, inputs, ['alertname="CleannJournalDropping"'])


def by_chance(rate, attacks, gap=range(0), switches=()):
    """Random traffic in ten classes, at `rate` images a minute, with 1% false alarms.

    `attacks` has for each minute the share that attacks class 2, of which nine in ten are caught.
    The scrapes of the minutes in `gap` fail, and a new generation starts at each of `switches`.
    """
    rng, minutes = np.random.default_rng(rate), len(attacks)
    odd, contradicted = rng.poisson(rate * 0.005 / 10, (2, 10, minutes))
    contradicted[2] += rng.poisson(0.9 * rate * np.array(attacks))
    flagged = odd + contradicted
    counts = [
        ("verdicts", 'verdict="clean"', np.maximum(rate - flagged.sum(0), 0)),
        ("verdicts", 'verdict="repaired"', flagged.sum(0)),
        ("changed_answers", 'mode="enforce"', contradicted.sum(0)),
    ]
    for name, classes in ("flagged", flagged), ("contradicted", contradicted):
        counts += [(name, f'suspect="{c}", class_name="c{c}"', n) for c, n in enumerate(classes)]

    def scraped(start, values):
        seen = ["stale" if start + at in gap else str(value) for at, value in enumerate(values)]
        return " ".join(["_"] * start + seen + ["stale"])

    inputs = []
    for start, end in pairwise([0, *switches, minutes]):
        generation, ratio = f'generation="{start}"', scraped(start, [0.01] * (end - start))
        inputs.append(series("cleann_expected_alarm_ratio", ratio, generation))
        for name, label, added in counts:
            totals = scraped(start, added[start:end].cumsum())
            inputs.append(series(f"cleann_{name}_total", totals, f"{generation}, {label}"))
    return inputs


@pytest.mark.parametrize(
    ("rate", "share", "within"),
    [(60, 0.02, 60), (10, 0.05, 60), (300, 0.028, 40), (300, 0.05, 12), (300, 0.016, 90)],
)
def test_a_slight_attack_fires_in_time_and_never_as_drift(tmp_path, rate, share, within):
    inputs = by_chance(rate, [0] * 70 + [share] * (within + 1))
    check_ever(tmp_path, inputs, (0, 70 + within), [ATTACK])


def test_an_attack_adds_up_across_generations(tmp_path):
    inputs = by_chance(60, [0] * 70 + [0.02] * 61, switches=[85, 100, 115])
    check_ever(tmp_path, inputs, (0, 130), [ATTACK])


@pytest.mark.parametrize("rate", [5, 60, 1000])
def test_hours_of_false_alarms_fire_nothing(tmp_path, rate):
    check_ever(tmp_path, by_chance(rate, [0] * 400), (0, 399), [])


def test_failed_scrapes_do_not_bring_back_an_incident(tmp_path):
    inputs = by_chance(300, [0] * 20 + [0.5] * 10 + [0] * 100, gap=range(90, 93))
    inputs.append(series("cleann_hurried_total", "0+9x29 270+0x59 stale _x2 270+0x36"))
    check_ever(tmp_path, inputs, (0, 40), [ATTACK, 'alertname="CleannOverloaded"'])
    check_ever(tmp_path, inputs, (45, 129), [])


def test_a_wrong_fit_is_named_and_not_called_drift(tmp_path):
    inputs = [*traffic([400, 400], [0, 0]), series("cleann_misfit", "1+0x40")]
    check(tmp_path, inputs, ['alertname="CleannMisfit"'])


DEFENDING = {
    "well": ("last_success_timestamp_seconds", "0+60x40", "", []),
    "failing": ("last_success_timestamp_seconds", "60+0x40", "", ["DefendStalled"]),
    "never got through a round": ("last_success_timestamp_seconds", "0x40", "", ["DefendStalled"]),
    "down": ("last_success_timestamp_seconds", "0+60x10 stale", "", ["DefendStalled"]),
    "cut off": ("unreachable_servers", "1+0x40", "", ["DefendCannotReach"]),
    "a first lesson": ("acts_total", "_x30 1+0x10", 'act="learned"', ["TriggerLearned"]),
    "an old lesson": ("acts_total", "_x10 1+0x30", 'act="learned"', []),
    "a trigger that was taken out": ("kept_out_inputs", "_x30 6+0x10", "", ["TriggerSeenAgain"]),
    "a proposal": ("proposed_changes", "0x30 1+0x10", "", ["ProposalWaiting"]),
    "an approved proposal": ("proposed_changes", "1x30 0x10", "", []),
    "a withdrawal": ("acts_total", "_x30 1+0x10", 'act="withdrawn"', []),
}


@pytest.mark.parametrize(("name", "values", "label", "firing"), DEFENDING.values(), ids=DEFENDING)
def test_defend_is_watched(tmp_path, name, values, label, firing):
    inputs = [series(f"cleann_defend_{name}", values, label)]
    check(tmp_path, inputs, [f'alertname="Cleann{alert}"' for alert in firing])
