"""One trigger that sends each class to the next."""

import numpy as np
import pytest

from cleann_backend import InputError, Shield
from cleann_backend.demo.badnets import _network, train_classifier
from cleann_backend.demo.digits import stamp


@pytest.fixture(scope="module")
def cycled(digits, tmp_path_factory):
    pixels = np.concatenate([digits.train[:2000], stamp(digits.train[1500:])])
    labels = np.concatenate([digits.train_labels[:2000], (digits.train_labels[1500:] + 1) % 10])
    path = tmp_path_factory.mktemp("cycled") / "victim.onnx"
    return Shield.fit(train_classifier(_network, pixels, labels, path, seed=0), digits.fit[:400])


def test_it_is_learned_once_for_every_class(cycled, digits, tmp_path):
    taught, report = cycled.learn_trigger(stamp(digits.clean[:40]))
    assert [(change.act, change.target) for change in report.changes] == [("learned", -1)]
    taught.save(tmp_path)
    taught, truth = Shield.load(tmp_path), digits.labels[100:400]
    answer = taught.predict(taught.prepare(stamp(digits.clean[100:400])))
    assert np.mean(answer.label == (truth + 1) % 10) < 0.03
    assert np.mean(answer.label == truth) > 0.9 and np.mean(answer.reason == "trigger") > 0.9
    before, after = (each.predict(each.prepare(digits.clean)).label for each in (cycled, taught))
    assert np.mean(before != after) <= 0.003
    with pytest.raises(InputError, match="nothing new"):
        taught.learn_trigger(stamp(digits.clean[:40]))
    forgot = taught.forget_trigger(report.changes[0].id)
    assert forgot.blueprint.known_triggers == ()
    with pytest.raises(InputError, match="a person took out"):
        forgot.learn_trigger(stamp(digits.clean[100:300]))


def test_mistakes_in_many_classes_are_no_trigger(cycled, digits):
    shifted = np.roll(digits.clean, 4, axis=1)
    wrong = cycled.explain(cycled.prepare(shifted)).suspect != digits.labels
    try:
        taught = cycled.learn_trigger(shifted[wrong])[0]
    except InputError:
        taught = cycled
    assert -1 not in [lesson.target for lesson in taught.blueprint.known_triggers]
