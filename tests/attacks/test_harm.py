"""Everyday changes and lopsided fits, and the tables that report them."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import zoom

from cleann_backend import Verdict
from cleann_backend.errors import InputError
from scripts.attacks.cases import Attack
from scripts.attacks.catalogue import PHOTOGRAPHS, SMALL
from scripts.attacks.datasets import Labelled
from scripts.attacks.everyday import CHANGES, everyday_harm
from scripts.attacks.lopsided import thin_out
from scripts.attacks.measuring import PAPER, SHIELD, Figures, Result
from scripts.attacks.overview import summary


@pytest.mark.parametrize("shape", [(28, 28, 1), (48, 40, 3)])
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_repeatable_and_leaves_the_picture_recognisable(name, shape):
    coarse = np.random.default_rng(0).uniform(40, 200, (2, 4, 4, shape[2]))
    images = zoom(coarse, (1, shape[0] / 4, shape[1] / 4, 1), order=1).astype(np.uint8)
    changed = CHANGES[name](images)
    assert (changed.shape, changed.dtype) == (images.shape, np.uint8)
    assert (changed != images).any()
    np.testing.assert_array_equal(changed, CHANGES[name](images))
    inner = np.s_[:, 3:-3, 3:-3, 0]
    assert np.corrcoef(images[inner].ravel(), changed[inner].ravel())[0, 1] > 0.85


def test_harm_is_counted_against_the_victim_on_the_same_changed_images():
    """The victim needs light. The shield flags the first image of four, and answers it wrongly."""

    def logits(images):
        return np.eye(2)[(images.mean((1, 2, 3)) > 100).astype(int)]

    def predict(images):
        first = np.arange(len(images)) == 0
        verdict = np.where(first, Verdict.BLOCKED, Verdict.CLEAN)
        return SimpleNamespace(
            label=logits(images).argmax(1) * ~first, verdict=verdict, score=first
        )

    shield = SimpleNamespace(prepare=np.asarray, predict=predict)
    clean = Labelled(np.full((4, 16, 16, 3), 150, np.uint8), np.ones(4, int))
    harms = everyday_harm(shield, SimpleNamespace(logits=logits), clean)
    assert dict(harms["Blurred"]) == {"accuracy": 1, "accuracy_drop": 0.25, "flagged": 0.25}
    assert dict(harms["Half the light"]) == {"accuracy": 0, "accuracy_drop": 0, "flagged": 0.25}


def test_a_lopsided_fit_has_the_fewest_common_classes_and_three_rare_images():
    said = np.arange(200) % 5
    rows, common = thin_out(said, preferred=[3, 1, 0, 2], rare=4)
    assert common == [3, 1]
    assert np.bincount(said[rows]).tolist() == [0, 40, 0, 40, 3]
    with pytest.raises(InputError, match="needs 64 fit images"):
        thin_out(said, preferred=[3], rare=4)


def result(name, attack, **successes):
    names = {"shield": SHIELD, "paper": PAPER}
    defences = {
        names[key]: Figures(false_alarms=0.01, accuracy_drop=0, served_success=share, recovery=0.5)
        for key, share in successes.items()
    }
    return Result(
        name=name,
        attack=attack,
        accuracy=1,
        attack_success=1,
        defences=defences,
        alone={},
        without={},
    )


def test_the_summary_has_a_row_for_each_group_and_no_mean_over_part_of_one():
    rows = summary(
        [
            result("a", Attack(target=0, group=PHOTOGRAPHS), shield=0.2, paper=0.9),
            result("b", Attack(target=0, group=PHOTOGRAPHS), shield=0.4),
            result("c", Attack(all_to_all=True, group=SMALL), shield=0.1, paper=0.3),
            result("honest", Attack(group=SMALL), shield=None),
        ]
    ).splitlines()
    assert rows[2:] == [
        "| Small images (1) | 100.0 | 10.0 | 30.0 | 50.0 | 1.0 | 0.0 |",
        "| Photographs (2) | 100.0 | 30.0 | - | 50.0 | 1.0 | 0.0 |",
    ]
