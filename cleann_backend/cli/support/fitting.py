"""What the verbs that write a shield have in common."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from cleann_backend.analysis.reasons import REASONS
from cleann_backend.cli.support.console import Skipped, note, warn, with_bar
from cleann_backend.cli.support.outputs import check_writable
from cleann_backend.images.files import ImageFiles
from cleann_backend.shield.folder import MANIFEST, check_destination
from cleann_backend.shield.storage import load_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.evidence.folder import Answer, read_answer

MOST_NAMED = 10
_KEPT = re.compile(r"(flagged|sampled)-\d+-\d+(-\w+)?\.npy")


def shield_folder(path: Path) -> Path:
    """`path` itself, or if it is a model in a repository, the shield that it serves."""
    if (path / MANIFEST).exists() or not (path / "config.pbtxt").exists():
        return path
    from cleann_backend.triton.repository import read_served

    return read_served(path).shield


def shield_blueprint(path: Path) -> Blueprint:
    """Of `shield_folder`. A served one also bars the triggers that a rollback took from it."""
    blueprint = load_blueprint(folder := shield_folder(path))
    if folder == path:
        return blueprint
    from cleann_backend.triton.repository import History

    return History.of(path).with_bars(blueprint)


def check_shield_output(folder: Path) -> None:
    check_destination(folder)
    check_writable(folder)


def warn_of_attacks(files: ImageFiles, left_out: Collection[int]) -> None:
    """Of those among the fit images, which the fit left out."""
    for index in sorted(left_out)[:MOST_NAMED]:
        warn(f"{files.entries[index].name} looks triggered, and was left out of the fit")
    if len(left_out) > MOST_NAMED:
        warn(f"{len(left_out):,} images in all look triggered, and were left out")


def uncontradicted(files: ImageFiles) -> ImageFiles:
    """A server's traffic sample holds its attacks too, which a fit would learn as normal."""
    kept_by_server = {entry.path for entry in files.entries if _KEPT.fullmatch(entry.path.name)}
    answers = {
        path: read_answer(path) for path in {e.path for e in files.entries} if path.suffix == ".npy"
    }
    doubted = {answer.sha256 for answer in answers.values() if answer and _contradicts(answer)}

    def is_sound(path: Path) -> bool:
        answer = answers.get(path)
        return answer.sha256 not in doubted if answer else path not in kept_by_server

    sound = files.only(at for at, entry in enumerate(files.entries) if is_sound(entry.path))
    if left_out := len(files) - len(sound):
        note(
            f"Left out {left_out:,} of {len(files):,} images: the shield that served them "
            "contradicted the victim, or its record of them is missing."
        )
    return sound


def _contradicts(answer: Answer) -> bool:
    reason = REASONS.get(answer.reason)
    changed = answer.shield_label != answer.victim_label
    return changed or answer.verdict == "BLOCKED" or bool(reason and reason.kind == "contradiction")


def readable_images(paths: Sequence[Path]) -> ImageFiles:
    """Each is tried once now, so that no bad file stops the long work half way."""
    skipped = Skipped()
    files = ImageFiles.find(paths, skipped)
    tried = with_bar(files.readable(skipped), "Reading images", len(files))
    return files.only(index for index, _ in tried)
