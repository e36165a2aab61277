"""The alert rules, run by promtool on simulated traffic of a thousand images a minute."""

import json
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from cleann_backend.demo.digits import stamp
from tests.triton.serving import eventually

RULES = Path(__file__).parents[2] / "deploy" / "alerts.yaml"
ATTACK, DRIFT = 'alertname="CleannAttackOnOneClass", suspect="2"', 'alertname="CleannDrift"'

pytestmark = pytest.mark.needs("promtool")


def series(name, values, label=""):
    return {"series": f'{name}{{shield="signs", process="1", {label}}}', "values": values}


def steady(name, step, label=""):
    return series(name, f"0+{step}x40", label)


def traffic(flagged, contradicted):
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
    case = {"interval": "1m", "input_series": inputs, "promql_expr_test": [expression], **more}
    (folder / "case.json").write_text(json.dumps({"rule_files": [str(RULES)], "tests": [case]}))
    subprocess.run(["promtool", "test", "rules", folder / "case.json"], check=True)


CASES = {
    "chance": ([2, 2, 2, 2, 2], [0, 0, 0, 0, 0], []),
    "chance in one class": ([10, 0, 0], [10, 0, 0], []),
    "attack": ([2, 2, 60, 2, 2], [0, 0, 55, 0, 0], [ATTACK]),
    "attack during drift": ([90, 90, 150, 90], [1, 1, 90, 1], [ATTACK]),
    "attack from the common class on a rare one": ([9, 0, 60], [0, 0, 60], [ATTACK]),
    "attack on every class": ([30] * 5, [28] * 5, ['alertname="CleannAnswersChanging"']),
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
    images, alert = {
        "grain": (grainy(common), DRIFT),
        "ruled paper": (ruled(common), DRIFT),
        "trigger": (stamp(common), ATTACK.replace("2", str(digits.target))),
    }[cause]
    before = settled()
    alarms = np.count_nonzero(site.predict(plain, shield.prepare(images)).verdict)
    eventually(lambda: (counted("flagged") - before[0]).sum() >= alarms)
    flagged, contradicted = np.subtract(settled(), before).tolist()
    check(tmp_path, traffic(flagged, contradicted), [alert])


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
    summary = "signs: inputs are unlike the fit images; fit on recent ones"
    alert = {
        "exp_labels": {"shield": "signs", "severity": "warning"},
        "exp_annotations": {"summary": summary, "reason": "noise"},
    }
    test = {"eval_time": "35m", "alertname": "CleannDrift", "exp_alerts": [alert]}
    check(tmp_path, traffic([50, 50], [0, 0]), [DRIFT], alert_rule_test=[test])


@pytest.mark.parametrize("counter", ["cleann_hurried_total", "cleann_refused_total"])
def test_a_flood_is_an_alert(tmp_path, counter):
    check(tmp_path, [steady(counter, 5)], ['alertname="CleannOverloaded"'])
