"""What `Shield.predict` costs, on one core."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cleann_backend import Shield
from cleann_backend.arrays import Array
from scripts.speed import bare_victim, networks
from scripts.speed.bench import Bench, judged
from scripts.speed.report import Finding, Row, against
from scripts.speed.timing import Side, on_one_core, over_batches, require

RESNET_FIT_IMAGES, RESNET_TEST_IMAGES = 100, 16


def against_photo_victim(bench: Bench) -> Iterator[Finding]:
    photos = bench.photos
    alone = photos.fit("alone", photos.victim, photos.images("fit"), witness="none")
    victim, clean = bare_victim.load(photos.victim), judged(alone, photos.clean, flagged=False)
    _check(photos.shield, victim, clean[:8])
    sides = [
        over_batches(each, clean, 1) for each in (alone.predict, photos.shield.predict, victim)
    ]
    unwitnessed, shielded, bare = on_one_core(sides, 2 * bench.seconds)
    measure = "`predict` over the photo victim, `--witness none`"
    yield Row(measure, unwitnessed / bare, against(unwitnessed, bare), 1.18, 1.05)
    measure = f"The same, by default ({_witness(photos.shield)})"
    yield Row(measure, shielded / bare, against(shielded, bare), 1.6, 1.25)


def against_resnet(bench: Bench) -> Iterator[Finding]:
    """With random weights, `auto` may choose another witness than it would for trained ones."""
    images, path = bench.photos.images("fit"), bench.scratch / "resnet.onnx"
    images = networks.enlarged(images, RESNET_FIT_IMAGES + RESNET_TEST_IMAGES)
    networks.write_resnet18(path, images)
    fit, test = np.split(images, [RESNET_FIT_IMAGES])
    shields = [bench.fit("resnet", path, fit, witness=each) for each in ("auto", "pretrained")]
    victim, clean = bare_victim.load(path), shields[0].prepare(test)
    for shield in shields:
        clean = judged(shield, clean, flagged=False)
        _check(shield, victim, clean)
    sides = [over_batches(each, clean, 1) for each in (*(s.predict for s in shields), victim)]
    shielded, encoded, bare = on_one_core(sides, 2 * bench.seconds)
    measure = f"`predict` over ResNet-18, by default ({_witness(shields[0])})"
    yield Row(measure, shielded / bare, against(shielded, bare), 1.2, 1.08)
    yield Row("The same, with `--witness pretrained`", encoded / bare, against(encoded, bare))


def against_victim(bench: Bench) -> Iterator[Finding]:
    shield, victim = bench.shield, bare_victim.load(bench.victim)
    _check(shield, victim, bench.clean[:32])
    for size, floor, goal in (1, 2, 1.4), (32, 1.6, 1.2):
        sides = [over_batches(each, bench.clean, size) for each in (shield.predict, victim)]
        shielded, bare = on_one_core(sides, bench.seconds)
        measure = f"`predict` over the small victim, by default ({_witness(shield)}), batch {size}"
        yield Row(measure, shielded / bare, against(shielded, bare), floor, goal)
    steps = [over_batches(each, bench.untriggered, 32) for each in (shield.predict, victim)]
    shielded, bare = _in_whole_passes(steps, len(bench.untriggered) // 32, bench.seconds)
    yield Row("The same, with the false alarms left in", shielded / bare, against(shielded, bare))


def flagged_against_clean(bench: Bench) -> Iterator[Finding]:
    photos = bench.photos
    count, predict = len(photos.flagged), photos.shield.predict
    steps = [over_batches(predict, each, 1) for each in (photos.flagged, photos.clean)]
    flagged, clean = _in_whole_passes(steps, count, bench.seconds)
    yield Row("A flagged photo over a clean one", flagged / clean, against(flagged, clean), 4, 2.5)


def fit_against_victim(bench: Bench) -> Iterator[Finding]:
    photos = bench.photos
    count, (_, seconds) = len(photos.images("fit")), photos.timed_fit
    (bare,) = on_one_core([over_batches(bare_victim.load(photos.victim), photos.clean, 1)], 2)
    measure = f"Fit on {count} photos, in victim passes an image"
    yield Row(measure, seconds / count / bare, against(seconds / count, bare), 12, 5, unit="")


def _in_whole_passes(steps: list[Side], count: int, seconds: float) -> list[float]:
    """A few inputs cost far more than the rest, and a median of short turns would miss them."""
    passes = [partial(_repeat, step, count) for step in steps]
    return [each / count for each in on_one_core(passes, seconds)]


def _witness(shield: Shield) -> str:
    witness = shield.blueprint.summary.witness
    return witness.name if witness else "no witness"


def _repeat(side: Side, times: int) -> None:
    for _ in range(times):
        side()


def _check(shield: Shield, victim: Callable[[Array], Array], clean: Array) -> None:
    same = np.allclose(shield.predict(clean).output, victim(clean), rtol=1e-3, atol=1e-3)
    require(same, "the shield changed the victim's output on clean inputs")
