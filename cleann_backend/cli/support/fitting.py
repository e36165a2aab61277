"""What the verbs that write a shield have in common."""

from collections.abc import Collection, Sequence
from pathlib import Path

from cleann_backend.cli.support.console import Skipped, warn, with_bar
from cleann_backend.cli.support.outputs import check_writable
from cleann_backend.images.files import ImageFiles
from cleann_backend.shield.folder import MANIFEST, check_destination
from cleann_backend.triton.evidence.folder import read_answer

MOST_NAMED = 10


def shield_folder(path: Path) -> Path:
    """`path` itself, or if it is a model in a repository, the shield that it serves."""
    if (path / MANIFEST).exists() or not (path / "config.pbtxt").exists():
        return path
    from cleann_backend.triton.repository import read_served

    return read_served(path).shield


def check_shield_output(folder: Path) -> None:
    check_destination(folder)
    check_writable(folder)


def warn_of_attacks(files: ImageFiles, left_out: Collection[int]) -> None:
    """Of those among the fit images, whether the fit left them out or may have learned them."""
    for index in sorted(left_out)[:MOST_NAMED]:
        warn(f"{files.entries[index].name} looks triggered, and was left out of the fit")
    if len(left_out) > MOST_NAMED:
        warn(f"{len(left_out):,} images in all look triggered, and were left out")
    # A server's traffic sample holds its attacks too, each with the shield's answer beside it.
    changed = {
        index: answer.sha256
        for index, entry in enumerate(files.entries)
        if entry.path.suffix == ".npy"
        and (answer := read_answer(entry.path))
        and answer.shield_label != answer.victim_label
    }
    gone = {changed[index] for index in left_out if index in changed}  # And so are their copies.
    if kept := [files.entries[at].name for at, digest in changed.items() if digest not in gone]:
        warn(
            f"the shield that served {len(kept):,} of these images gave them another class than "
            f"the victim did, {kept[0]} among them. If they are attacks, this fit may learn their "
            "trigger as normal: look at them with `cleann scan --report`, and remove them"
        )


def readable_images(paths: Sequence[Path]) -> ImageFiles:
    """Each is tried once now, so that no bad file stops the long work half way."""
    skipped = Skipped()
    files = ImageFiles.find(paths, skipped)
    tried = with_bar(files.readable(skipped), "Reading images", len(files))
    return files.only(index for index, _ in tried)
