"""Where a model's history lies, and the files that its generations share.

    REPOSITORY-history/NAME/history.json
    REPOSITORY-history/NAME/SHA256          one copy of each file, whichever generations hold it

Where that cannot be written, or would not travel with a mounted repository, they are plain files
in the repository, called `.NAME@history.json` and so on. Triton reads only folders.
"""

import hashlib
import os
import re
import shutil
import stat
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

from cleann_backend.errors import InputError
from cleann_backend.triton.repository.disk import link_or_copy

_RECORD, _DRAFT = "history.json", "draft"
_SHA256 = re.compile("[0-9a-f]{64}")


@dataclass(frozen=True)
class Store:
    folder: Path
    prefix: str = ""

    @classmethod
    def to_read(cls, repository: Path, name: str) -> Self:
        within = cls(repository, f".{name}@")
        beside = cls(repository.with_name(f"{repository.name}-history") / name)
        return within if within.record.exists() else beside

    @classmethod
    def to_write(cls, repository: Path, name: str) -> Self:
        """The caller holds the repository `locked`."""
        found, within = cls.to_read(repository, name), cls(repository, f".{name}@")
        if found == within:
            return within
        if found.record.exists() or not os.path.ismount(repository):
            with suppress(OSError):
                for folder in found.folder.parent, found.folder:
                    _make_like(repository, folder)
                found.path_of(_DRAFT).touch()
                found.path_of(_DRAFT).unlink()
                return found
        if found.record.exists():  # Another account began it, and `defend` must not stop for that.
            for each in (*found._held(), _RECORD):
                within._copy(found.path_of(each), each)
        return within

    @property
    def record(self) -> Path:
        return self.path_of(_RECORD)

    def write_record(self, text: str) -> None:
        with self._writing(_RECORD) as file:
            file.write(text.encode())

    def add(self, root: Path, files: Collection[Path]) -> dict[str, str]:
        """Gives each file's SHA-256, by its path below `root`.

        They are copied. A polling Triton takes a new link to a file for a change to its model.
        """
        digests = {file.relative_to(root).as_posix(): _sha256(file) for file in files}
        for digest, path in {digest: path for path, digest in digests.items()}.items():
            if not self._is_sound(digest):
                self._copy(root / path, digest)
        return digests

    def copy_out(self, files: Mapping[str, str], root: Path) -> None:
        first: dict[str, Path] = {}
        for path, digest in files.items():
            (target := root / path).parent.mkdir(parents=True, exist_ok=True)
            if digest in first:
                link_or_copy(first[digest], target)
            elif self._is_sound(digest):
                first[digest] = shutil.copyfile(self.path_of(digest), target)
            else:
                raise InputError(
                    f"The history's copy of {path}, {self.path_of(digest)}, is missing or damaged."
                )

    def path_of(self, name: str) -> Path:
        return self.folder / f"{self.prefix}{name}"

    def keep_only(self, digests: Collection[str]) -> None:
        for each in set(self._held()) - set(digests):
            self.path_of(each).unlink()

    def _held(self) -> list[str]:
        names = (path.name for path in self.folder.iterdir() if path.name.startswith(self.prefix))
        return list(filter(_SHA256.fullmatch, (name.removeprefix(self.prefix) for name in names)))

    def _is_sound(self, digest: str) -> bool:
        return self.path_of(digest).is_file() and _sha256(self.path_of(digest)) == digest

    def _copy(self, source: Path, name: str) -> None:
        with source.open("rb") as original, self._writing(name) as copy:
            shutil.copyfileobj(original, copy)

    @contextmanager
    def _writing(self, name: str) -> Iterator[IO[bytes]]:
        """Whole or not at all."""
        draft = self.path_of(_DRAFT)
        draft.unlink(missing_ok=True)
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path_of(name))
        finally:
            draft.unlink(missing_ok=True)


def _make_like(repository: Path, folder: Path) -> None:
    """Whoever may change the repository must be able to add to its history, and nobody else."""
    if not folder.exists():
        folder.mkdir()
        facts = repository.stat()
        folder.chmod(stat.S_IMODE(facts.st_mode))
        with suppress(PermissionError):
            os.chown(folder, -1, facts.st_gid)
            os.chown(folder, facts.st_uid, -1)


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
