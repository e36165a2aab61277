"""Keep the model whose place a shield takes, and put it back."""

import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cleann_backend.errors import CleannError, InputError
from cleann_backend.triton.client import Control
from cleann_backend.triton.client.control import NO_SHIELD
from cleann_backend.triton.contract import stored
from cleann_backend.triton.repository.disk import (
    Mover,
    copy_tree,
    digest,
    files_below,
    local_path,
    sync,
)
from cleann_backend.triton.repository.history import Deed, History
from cleann_backend.triton.repository.installed import Installed
from cleann_backend.triton.repository.predecessor import Predecessor, shield_copy
from cleann_backend.triton.repository.workspace import WORKSPACE, check_name, locked, workspace


@dataclass(frozen=True)
class Restored:
    original: Path
    """The copy, which stays."""
    kept: list[str]
    """Generations that a running server may still be using."""
    shield: Path | None = None
    """A copy of the shield that was removed, with all that it had learned."""
    displaced: Path | None = None
    """A copy of the model's folder, if the original overwrote files that had changed since."""


def original_of(repository: Path, name: str, originals: str | Path | None) -> Path:
    beside = repository.parent / f"{repository.name}-originals"
    original = local_path(originals or beside).resolve() / name
    if original.is_relative_to(repository) or repository.is_relative_to(original):
        raise InputError(f"{original} is not apart from the repository: choose other --originals.")
    return original


def keep_copy(folder: Path, copy: Path) -> None:
    """Whole or not at all. An earlier copy that differs is renamed, and never deleted."""
    draft = copy.with_name(f".{copy.name}.part")
    shutil.rmtree(draft, ignore_errors=True)
    try:
        copy_tree(folder, draft, without=WORKSPACE)
        sync(draft)
        if not copy.exists():
            draft.rename(copy)
        elif digest(copy) != digest(draft):
            archive(copy)
            draft.rename(copy)
    except OSError as error:
        raise CleannError(
            f"Cannot keep a copy of {folder} in {copy.parent}, so it was not replaced: "
            f"{error}. Give --originals a folder that can be written."
        ) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def archive(copy: Path) -> None:
    """Give a copy a name that no command looks for."""
    if copy.exists():
        copy.rename(copy.with_name(f"{copy.name}@{time.time_ns()}"))


def restore(
    repository: str | Path,
    name: str,
    *,
    originals: str | Path | None = None,
    servers: Sequence[Control] = (),
    reason: str | None = None,
) -> Restored:
    """Serve the original as `name` again, and remove the shield. If killed, run it again.

    A copy of the shield and its settings is kept beside the original, and the next export that
    takes the model's place starts from it.

    Parameters
    ----------
    repository, name, originals, servers
        As they were given to `export`.
    reason
        Why, for the model's history.

    Returns
    -------
    Restored

    Examples
    --------
    >>> done = restore("models", "digits")
    >>> Path("models/digits_verdicts").exists()
    False
    """
    check_name(name)
    repository = local_path(repository).resolve()
    original = original_of(repository, name, originals)
    if not original.is_dir():
        raise InputError(
            f"There is no original at {original}: give the --originals that export had."
        )
    for server in servers:
        server.check()
    deed = Deed("restore", ["The original model is served again, with no shield."], reason)
    with (
        locked(repository),
        workspace(repository, name) as scratch,
        History.to_change(repository / name).recording(deed, None),
    ):
        mover = Mover(scratch, repository)
        installed = Installed(mover, name, servers)
        shielded = name in installed.entrances
        shield = _keep_shield(repository / name, original)
        displaced = _keep_changed_files(repository / name, original) if shielded else None
        # Once the original is back, no entrance that stays needs a generation.
        installed.entrances = installed.entrances if shielded else {}
        needed = installed.still_needed()
        config = repository / name / stored.CONFIG
        shields = config.read_bytes() if shielded else None
        if shielded or not (repository / name).exists():
            _put_back(original, mover, name)
        placeholders = _set_aside_placeholders(original, mover, name)
        try:
            for server in servers:
                server.load([name], NO_SHIELD)
        except CleannError as error:
            if shields is None:
                raise
            _shield_again(mover, name, shields, placeholders)
            archive(shield_copy(original))
            for server in servers:
                server.load([name], installed.entrances[name])
            raise CleannError(
                f"The original cannot be served, so the shield stays. {error}"
            ) from error
        for model in Installed(mover, name, servers).entrances:
            installed.remove(model)
        installed.clear(keep=needed)
    return Restored(original, sorted(needed), shield, displaced)


def _keep_shield(model: Path, original: Path) -> Path | None:
    before, copy = Predecessor.in_repository(model), shield_copy(original)
    if before and before.payload.is_dir():
        keep_copy(before.payload, copy)
    return copy / stored.SHIELD if copy.is_dir() else None


def _keep_changed_files(model: Path, original: Path) -> Path | None:
    """Such as new weights that were copied over a version's old ones."""
    pairs = ((file, model / file.relative_to(original)) for file in files_below(original))
    changed = (now for then, now in pairs if now.is_file() and digest(now) != digest(then))
    if all(file == model / stored.CONFIG for file in changed):
        return None
    keep_copy(model, copy := original.with_name(f"{original.name}@displaced"))
    return copy


def _put_back(original: Path, mover: Mover, name: str) -> None:
    new, old, config = mover.scratch / name, mover.repository / name, Path(name, stored.CONFIG)
    copy_tree(original, new)
    sync(new)
    if not old.exists():
        mover.place(Path(name))
        return
    for path in (file.relative_to(mover.scratch) for file in files_below(new)):
        if path != config:
            mover.place(path)
    if (original / stored.CONFIG).exists():
        (mover.scratch / config).touch()  # Its age tells a later run when the switch was.
        mover.place(config)
    else:
        mover.discard(config)


def _set_aside_placeholders(original: Path, mover: Mover, name: str) -> list[Path]:
    """Removes the version folders that only the shield had."""
    found = filter(Path.is_file, (mover.repository / name).glob(f"*/{stored.PLACEHOLDER}"))
    ours = [each for each in found if not (original / each.parent.name).exists()]
    for placeholder in ours:
        mover.discard(placeholder.parent.relative_to(mover.repository))
    return ours


def _shield_again(mover: Mover, name: str, config: bytes, placeholders: Sequence[Path]) -> None:
    for placeholder in placeholders:
        placeholder.parent.mkdir(exist_ok=True)
        placeholder.touch()
    (mover.scratch / name).mkdir(exist_ok=True)
    (mover.scratch / name / stored.CONFIG).write_bytes(config)
    mover.place(Path(name, stored.CONFIG))
