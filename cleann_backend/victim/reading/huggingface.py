"""Read a model's folder from the Hugging Face hub. Nothing in it is run."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cleann_backend.errors import InputError
from cleann_backend.user_files import read_text
from cleann_backend.victim.reading.fingerprints import file_sha256
from cleann_backend.victim.reading.published import read_json

CONFIG, WEIGHTS, SHARDS = "config.json", "model.safetensors", "model.safetensors.index.json"


@dataclass(frozen=True)
class HubFolder:
    path: Path
    config: dict[str, Any]

    @property
    def is_timms(self) -> bool:
        """Also once transformers has trained and saved it, as a `timm_wrapper`."""
        kind = self.config.get("model_type", "timm_wrapper")
        return "architecture" in self.config and kind == "timm_wrapper"

    def onnx_file(self) -> Path | None:
        """The plain export, of the several that a folder may hold."""
        exports = [*self.path.glob("*.onnx"), *self.path.glob("onnx/*.onnx")]
        plain = [file for file in exports if file.name == "model.onnx"]
        if plain or len(exports) == 1:
            return (plain or exports)[0]
        if exports and not self._has_safetensors:
            raise InputError(f"{self.path} has several ONNX files: give the one that you serve")
        return None

    def safetensors(self) -> list[Path]:
        if not self._has_safetensors:
            raise InputError(
                f"{self.path} has no {WEIGHTS} or ONNX file. Download one of those: weights in a "
                "pickle, such as pytorch_model.bin, can run code and are not read."
            )
        if (self.path / WEIGHTS).exists():
            return [self.path / WEIGHTS]
        index = read_json(self.path / SHARDS)
        places = index.get("weight_map") if isinstance(index, dict) else None
        names = sorted(set(map(str, places.values()))) if isinstance(places, dict) else []
        if not names or not all(Path(n).name == n and (self.path / n).is_file() for n in names):
            raise InputError(f"{self.path / SHARDS} must name files that lie beside it")
        return [self.path / name for name in names]

    def sha256(self) -> str:
        """Of the weights' file, or of its shards' checksums in order of name."""
        sums = [file_sha256(file) for file in self.safetensors()]
        return sums[0] if len(sums) == 1 else hashlib.sha256("".join(sums).encode()).hexdigest()

    @property
    def _has_safetensors(self) -> bool:
        return (self.path / WEIGHTS).exists() or (self.path / SHARDS).exists()


def read_hub_folder(path: Path) -> HubFolder | None:
    """None if it is not one. It may be a download, a snapshot, or a model's folder in the cache."""
    if (path / "snapshots").is_dir():
        path = _snapshot(path)
    versioned = any(child.name.isdecimal() and child.is_dir() for child in path.glob("*"))
    if versioned or not (path / CONFIG).exists():
        return None
    if not isinstance(config := read_json(path / CONFIG), dict):
        raise InputError(f"{path / CONFIG} cannot be read as a model's configuration")
    return HubFolder(path, config)


def _snapshot(cached: Path) -> Path:
    main = cached / "refs" / "main"
    commit = read_text(main, limit=128).strip() if main.is_file() else ""
    present = list(cached.glob(f"snapshots/{commit if re.fullmatch('[0-9a-f]+', commit) else '*'}"))
    if len(present) != 1:
        raise InputError(f"{cached} does not say which download is the model: give its snapshot")
    return present[0]
