"""The published weights of the witness's encoders, from the Hugging Face hub or from a folder."""

import hashlib
import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors.numpy

from cleann_backend.arrays import Arrays
from cleann_backend.errors import CleannError, InputError

FILE = "model.safetensors"


class UnreachableError(CleannError):
    """The weights are not in the hub's cache, and could not be downloaded."""


@dataclass(frozen=True)
class Weights:
    """One file, as its makers published it."""

    repository: str
    revision: str
    sha256: str
    size: int

    def read(
        self, folder: Path | None = None, advance: Callable[[float], object] | None = None
    ) -> Arrays:
        """From `folder` if one is given, and then nothing is downloaded.

        `advance` is told the share of a download that is done.
        """
        if folder:
            return safetensors.numpy.load(self._from_folder(folder))
        path = self._download(advance)
        if not self._is(data := path.read_bytes()):
            raise InputError(
                f"{path.resolve()} is not the file that {self.repository} published: its checksum "
                "differs. Delete it, and fit again."
            )
        return safetensors.numpy.load(data)

    def command(self, folder: Path | str) -> str:
        """What puts the file into `folder`, on a machine that can reach the hub."""
        return (
            f"hf download {self.repository} {FILE} --revision {self.revision} "
            f"--local-dir {Path(folder, self.repository)}"
        )

    def _from_folder(self, folder: Path) -> bytes:
        """The file is known by its checksum, so it may have any name and lie at any depth."""
        for path in folder.rglob("*.safetensors"):
            fits = path.is_file() and path.stat().st_size == self.size
            if fits and self._is(data := path.read_bytes()):
                return data
        raise InputError(
            f"{folder} holds no .safetensors file with the checksum of {self.repository}'s "
            f"weights. Fetch it with `{self.command(folder)}`."
        )

    def _download(self, advance: Callable[[float], object] | None) -> Path:
        """A file that is already in the cache costs no request, since the revision is a commit."""
        from huggingface_hub import hf_hub_download

        bar = _bar(lambda done: advance and advance(done / self.size))
        try:
            return Path(
                hf_hub_download(self.repository, FILE, revision=self.revision, tqdm_class=bar)
            )
        except Exception as error:  # The hub's, its HTTP client's and the disk's share no base.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise UnreachableError(f"{self.repository} could not be downloaded: {cause}") from error

    def _is(self, data: bytes) -> bool:
        return hashlib.sha256(data).hexdigest() == self.sha256


def _bar(report: Callable[[float], object]) -> Any:
    """A progress bar for the hub's client, which hands the bytes done to our own."""
    from tqdm import tqdm

    class Bar(tqdm):
        def __init__(self, *, total: int | None = None, initial: int = 0, **_: object) -> None:
            super().__init__(total=total, initial=initial, file=io.StringIO())

        def display(self, *_: object, **__: object) -> None:
            report(self.n)

    return Bar


MOBILENET_V3 = Weights(
    "timm/mobilenetv3_large_100.ra_in1k",
    "96f46a1c52932f27492dff66c72378eb99b443a7",
    "f425af34cc1cead2b5d6211f789a1f30b94835dc32f9c0fcc5a916e4fd2dde85",
    22_058_321,
)
VIT_SMALL = Weights(
    "timm/vit_small_patch16_224.augreg_in21k_ft_in1k",
    "7e2c55630205e1266030f18370f4c6ed1a514b52",
    "79c03c635cdfd798a364a9d8c4e5c0b7255b975ea2c9616046d4f77ab01435aa",
    88_216_496,
)
DINOV2_SMALL = Weights(
    "facebook/dinov2-small",
    "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    88_249_960,
)
