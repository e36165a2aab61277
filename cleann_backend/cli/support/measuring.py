"""Run labelled images through a target, a batch at a time, and count what happened."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.cli.support.console import Skipped, note, with_bar
from cleann_backend.cli.support.targets import Target
from cleann_backend.errors import InputError
from cleann_backend.images.files import BATCH, ImageFiles
from cleann_backend.images.labels import class_numbers, read_class_names
from cleann_backend.report.figures import Answers, Figure, on_clean, on_triggered
from cleann_backend.stages import Verdict

PLAINLY_MORE, LEAST_MORE = 0.25, 10
"""The share and the number of images by which another numbering must win."""


def measure(
    shield: Target,
    clean: Sequence[Path],
    triggered: Sequence[Path],
    target: int | None,
    names_file: Path | None,
    skipped: Skipped,
) -> dict[str, Figure]:
    classes = shield.classes
    if target is not None and not 0 <= target < classes:
        raise InputError(f"--target is {target}, but the victim's classes are 0 to {classes - 1}")
    # Every path and label is checked before the first image is run.
    sets = [ImageFiles.find(paths, skipped) for paths in (clean, triggered) if paths]
    entries = [entry for files in sets for entry in files.entries]
    stored = shield.painter.victim.class_names
    names = read_class_names(names_file, classes) if names_file else stored
    truths = [class_numbers(files.entries, classes, names, entries) for files in sets]
    if any(truth is None for truth in truths):
        note("Figures that need labels are left out. Class subfolders or `labels` give them.")

    answers = _answers(shield, sets[0], truths[0], skipped)
    if not names:
        _check_numbering(answers, classes)
    figures = on_clean(answers)
    if target is not None:
        figures |= on_triggered(_answers(shield, sets[1], truths[1], skipped), target)
    return figures


def _answers(shield: Target, files: ImageFiles, truth: Array | None, skipped: Skipped) -> Answers:
    label, verdict = np.full((2, len(files)), -1)
    batches = files.batches(shield.prepare, skipped)
    for indices, batch in with_bar(batches, "Evaluating", ceil(len(files) / BATCH)):
        prediction = shield.predict(batch)
        label[indices], verdict[indices] = prediction.label, prediction.verdict
    read = label >= 0
    return Answers(
        label[read], verdict[read] != Verdict.CLEAN, None if truth is None else truth[read]
    )


def _check_numbering(answers: Answers, classes: int) -> None:
    """torchvision and Keras sort folders as text, so that a victim's class 2 may be folder 10."""
    if answers.truth is None:
        return
    as_text = np.array(sorted(range(classes), key=str))
    right, right_as_text = (
        int(np.sum(label == answers.truth)) for label in (answers.label, as_text[answers.label])
    )
    if right_as_text - right >= max(PLAINLY_MORE * len(answers.label), LEAST_MORE):
        raise InputError(
            f"the victim seems to number its classes as text is sorted, with 10 before 2: that "
            f"makes {right_as_text:,} answers right, and not {right:,}. List the subfolders' "
            "names in the victim's order, and give the file with --classes"
        )
