"""A shield in a few lines, as `fit` and `inspect` print it."""

from collections.abc import Iterator

from cleann_backend.arrays import TensorSpec
from cleann_backend.cli.support.console import table, warn
from cleann_backend.report.text import counted, percent
from cleann_backend.stages import Blueprint
from cleann_backend.stages.blind_spot import blind_spot

WEAKEST, NEARLY_ALL = 3, 0.995


def print_summary(blueprint: Blueprint, *more: tuple[str, str]) -> None:
    table([*_victim(blueprint), *_calibration(blueprint), *_witness(blueprint), *more])
    for warning in filter(None, (blind_spot(blueprint), *blueprint.summary.warnings)):
        warn(warning)


def _victim(blueprint: Blueprint) -> Iterator[tuple[str, str]]:
    spec = blueprint.victim.spec
    yield "Input", f"{_tensor(spec.input)}, {spec.layout}"
    if spec.tapped is None:
        yield "Split at", _tensor(spec.features)
    else:
        yield "Split at", f"its output; {counted(spec.tapped, 'feature')} read on the way"
    yield "Output", _tensor(spec.output) + (", with class names" if spec.class_names else "")
    yield from (("Note", note) for note in spec.notes)


def _calibration(blueprint: Blueprint) -> Iterator[tuple[str, str]]:
    summary, classes = blueprint.summary, blueprint.victim.spec.classes
    low, high = map(percent, summary.fpr_interval)
    images = f"{summary.images:,} distinct images"
    yield "Fit on", f"{images}, in {summary.classes_seen:,} of {classes:,} classes"
    if summary.copies:
        yield "", f"{summary.copies:,} more were copies or further frames of those"
    if classes - len(summary.thin_classes) == 1 or summary.classes_seen == 1:
        yield "False alarms", "unknown: the fit shows one class well, and any other may be flagged"
        return
    yield "False alarms", f"{percent(summary.expected_fpr)} expected (90% interval {low} to {high})"
    if 2 * summary.classes_seen < classes:
        yield "", "more, if traffic has classes that the fit images lack"
    yield "", f"a rate of {percent(summary.smaller_fpr)} needs {summary.images_needed:,} fit images"
    if summary.chebyshev_bound is not None:
        yield "", f"Chebyshev's bound is {percent(summary.chebyshev_bound)}"


def _witness(blueprint: Blueprint) -> Iterator[tuple[str, str]]:
    witness, spec = blueprint.summary.witness, blueprint.victim.spec
    if witness is None:
        yield "Witness", "none"
        return
    agreement = percent(witness.agreement)
    joined = f", joined by {second.name}" if (second := blueprint.second_model) else ""
    yield (
        "Witness",
        f"{witness.name}{joined}, which agrees with the victim on {agreement} of images",
    )
    if witness.catch is None or witness.catch_if_unsure is None:
        yield "It catches", "an unknown share: the fit images need a second class"
        return
    yield (
        "It catches",
        f"about {percent(witness.catch)} of attacks whose image still shows its true class",
    )
    yield "", "fewer if the trigger also spoils the image, as a blend or a colour filter does"
    yield "", f"{percent(witness.catch_if_unsure)} if the attacker's class wins only narrowly"
    if witness.catch > NEARLY_ALL:
        return
    catches = blueprint.summary.witness_catch
    known = sorted((share, label) for label, share in enumerate(catches) if share is not None)
    weakest = (f"{spec.class_title(label)}, {percent(share)}" for share, label in known[:WEAKEST])
    yield "", f"fewest if the target is class {'; '.join(weakest)}"
    if (doubled := witness.catch_with_twice_the_images) is not None:
        yield "", f"an estimated {percent(doubled)} with twice the fit images"


def _tensor(spec: TensorSpec) -> str:
    return f"{spec.name}, {spec.dtype} [{', '.join(map(str, ('N', *spec.shape)))}]"
