"""Keep what clients sent from every account but the server's own and its group."""

import re
import stat
from contextlib import suppress
from pathlib import Path

FOLDER_MODE, FILE_MODE = 0o770, 0o660
"""A umask can only take more away."""


def make_private(folder: Path, own_names: re.Pattern[str]) -> None:
    """Closes what a person or an earlier release left open to every account.

    A folder that serves other ends too, as /tmp does, stays open around our closed files.
    """
    present = list(folder.iterdir())
    ours = [path for path in present if own_names.fullmatch(path.name)]
    shared = len(ours) < len(present) or folder.stat().st_mode & stat.S_ISVTX
    for path in ours if shared else [folder.resolve(), *ours]:
        _close_to_others(path)


def _close_to_others(path: Path) -> None:
    with suppress(OSError):  # It has just been evicted, or is another account's to close.
        mode = path.lstat().st_mode
        if mode & stat.S_IRWXO and not stat.S_ISLNK(mode):
            path.chmod(stat.S_IMODE(mode) & ~stat.S_IRWXO)
