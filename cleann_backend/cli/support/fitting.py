"""What the verbs that write a shield have in common."""

from collections.abc import Sequence
from pathlib import Path

from cleann_backend.cli.support.console import Skipped, with_bar
from cleann_backend.cli.support.outputs import check_writable
from cleann_backend.images.files import ImageFiles
from cleann_backend.shield.folder import MANIFEST, check_destination


def shield_folder(path: Path) -> Path:
    """`path` itself, or if it is a model in a repository, the shield that it serves."""
    if (path / MANIFEST).exists() or not (path / "config.pbtxt").exists():
        return path
    from cleann_backend.triton.repository import read_served

    return read_served(path).shield


def check_shield_output(folder: Path) -> None:
    check_destination(folder)
    check_writable(folder)


def readable_images(paths: Sequence[Path]) -> ImageFiles:
    """Each is tried once now, so that no bad file stops the long work half way."""
    skipped = Skipped()
    files = ImageFiles.find(paths, skipped)
    tried = with_bar(files.readable(skipped), "Reading images", len(files))
    return files.only(index for index, _ in tried)
