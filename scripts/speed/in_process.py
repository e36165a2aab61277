"""What `Shield.predict` costs, on one core."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cleann_backend import Shield
from cleann_backend.arrays import Array
from cleann_backend.engines import make_engine
from cleann_backend.shield.learning import with_lessons
from cleann_backend.stages import Runtime
from scripts.speed import bare_victim
from scripts.speed.bench import Bench, judged
from scripts.speed.report import Finding, Row, against, duration
from scripts.speed.timing import in_whole_passes, on_one_core, over_batches, pinned, require

PHOTOS_A_PASS, LESSONS, LEARNED_FROM = 128, 5, 60


def against_photo_victim(bench: Bench) -> Iterator[Finding]:
    photos = bench.photos
    alone = photos.fit("alone", photos.victim, photos.images("fit"), witness="none")
    victim, clean = bare_victim.load(photos.victim), judged(alone, photos.clean, flagged=False)
    _check(photos.shield, victim, clean[:8])
    sides = alone.predict, photos.shield.predict, victim
    unwitnessed, shielded, bare = _one_by_one(sides, clean, 2 * bench.seconds)
    measure = f"`predict` over the photo victim, by default ({_witness(photos.shield)})"
    yield Row(measure, shielded / bare, against(shielded, bare), 1.8, 1.25)
    yield Row(
        "The same, `--witness none`", unwitnessed / bare, against(unwitnessed, bare), 1.15, 1.05
    )
    yield _ceiling("Photographs", shielded, bare)


def against_resnet(bench: Bench) -> Iterator[Finding]:
    photos, (folder, path) = bench.photos, bench.resnet
    shield = Shield.load(folder, threads=1)
    victim, images = bare_victim.load(path), shield.prepare(photos.images("clean")[:PHOTOS_A_PASS])
    clean = judged(shield, images, flagged=False)
    _check(shield, victim, clean[:8])
    shielded, bare = _one_by_one([shield.predict, victim], clean, 2 * bench.seconds)
    measure = f"`predict` over a trained ResNet-50, by default ({_witness(shield)})"
    yield Row(measure, shielded / bare, against(shielded, bare), 1.15, 1.05)


def against_victim(bench: Bench) -> Iterator[Finding]:
    shield, victim = bench.shield, bare_victim.load(bench.victim)
    plain = Shield.load(bench.shield_folder, engine="onnx", threads=1)
    _check(shield, victim, bench.clean[:32])
    for size, floor, goal in (1, 1.6, 1.3), (32, 1.25, 1.1):
        functions = shield.predict, plain.predict, victim
        sides = [over_batches(each, bench.clean, size) for each in functions]
        shielded, by_graphs, bare = on_one_core(sides, bench.seconds)
        measure = f"`predict` over the small victim, by default ({_witness(shield)}), batch {size}"
        yield Row(measure, shielded / bare, against(shielded, bare), floor, goal)
        measure = f"The `onnx` engine over `cpu`, small victim, batch {size}"
        yield Row(measure, by_graphs / shielded, against(by_graphs, shielded))
    yield _ceiling("Small images, in batches of 32,", shielded / size, bare / size)
    steps = [over_batches(each, bench.untriggered, 32) for each in (shield.predict, victim)]
    with pinned(cores=1):
        shielded, bare = in_whole_passes(steps, len(bench.untriggered) // 32, bench.seconds)
    measure = "`predict` over the small victim, batch 32, with the false alarms left in"
    yield Row(measure, shielded / bare, against(shielded, bare))


def with_learned_triggers(bench: Bench) -> Iterator[Finding]:
    """The victim has one backdoor, so its lesson is copied to other classes. Each is guarded."""
    photos = bench.photos
    taught = photos.shield.learn_trigger(photos.images("triggered")[:LEARNED_FROM])[0].blueprint
    lesson, classes = taught.known_triggers[0], taught.victim.spec.classes
    patterns = [
        replace(lesson.pattern, target=(lesson.target + n) % classes) for n in range(LESSONS)
    ]
    lessons = [replace(lesson, id=str(n), pattern=each) for n, each in enumerate(patterns)]
    shield = Shield(with_lessons(taught, lessons), Runtime(make_engine("cpu", threads=1), 1))
    clean = judged(shield, photos.clean[: 2 * PHOTOS_A_PASS], flagged=False)
    five, none = _one_by_one([shield.predict, photos.shield.predict], clean, 3 * bench.seconds)
    yield Row(
        "Five learned triggers over none, photo victim",
        five / none,
        against(five, none),
        1.03,
        1.01,
    )


def flagged_against_clean(bench: Bench) -> Iterator[Finding]:
    photos = bench.photos
    count, predict = len(photos.flagged), photos.shield.predict
    steps = [over_batches(predict, each, 1) for each in (photos.flagged, photos.clean)]
    with pinned(cores=1):
        flagged, clean = in_whole_passes(steps, count, bench.seconds)
    yield Row("A flagged photo over a clean one", flagged / clean, against(flagged, clean), 4, 2.5)


def fit_against_victim(bench: Bench) -> Iterator[Finding]:
    photos = bench.photos
    count, (_, seconds, bare) = len(photos.images("fit")), photos.timed_fit
    measure = f"Fit on {count} photos, in victim passes an image"
    yield Row(measure, seconds / count / bare, against(seconds / count, bare), 12, 5, unit="")


def _one_by_one(
    functions: Sequence[Callable[[Array], object]], photos: Array, seconds: float
) -> list[float]:
    """The mean seconds a photograph, doubtful ones included."""
    photos = photos[:PHOTOS_A_PASS]
    sides = [over_batches(each, photos, 1) for each in functions]
    with pinned(cores=1):
        return in_whole_passes(sides, len(photos), seconds)


def _ceiling(images: str, shielded: float, bare: float) -> Row:
    """What is left when the victim runs on a GPU. It is an estimate, by subtraction."""
    own = max(shielded - bare, 1e-9)
    measure = f"{images} that one core passes if the victim costs nothing"
    return Row(measure, 1 / own, f"{duration(own)} each", unit="/s")


def _witness(shield: Shield) -> str:
    witness = shield.blueprint.summary.witness
    return witness.name if witness else "no witness"


def _check(shield: Shield, victim: Callable[[Array], Array], clean: Array) -> None:
    same = np.allclose(shield.predict(clean).output, victim(clean), rtol=1e-3, atol=1e-3)
    require(same, "the shield changed the victim's output on clean inputs")
