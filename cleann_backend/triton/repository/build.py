"""Write one generation's models into a folder that no server is watching."""

import hashlib
import os
import shutil
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.stages import Blueprint
from cleann_backend.triton.contract import stored
from cleann_backend.triton.repository.configs import Configs


@dataclass(frozen=True)
class Build:
    """The models in `folder`, by name."""

    folder: Path
    generation: str
    stages: list[str]
    entrances: list[str]


def build(shield: Path, blueprint: Blueprint, manifest: stored.Manifest, scratch: Path) -> Build:
    payload, folder = scratch / "payload", scratch / "models"
    _write_payload(shield, manifest, payload)
    generation = _name_generation(blueprint, manifest, payload)
    configs = Configs(blueprint, manifest, generation)
    stages, entrances = configs.stages(), configs.entrances()
    for role, config in [*stages.items(), *((stored.FUSED, config) for config in entrances)]:
        version = _write_model(folder, config)
        if config.backend:
            source = files("triton_models") / role / "model.py"
            (version / "model.py").write_bytes(source.read_bytes())
            # Triton fetches each model of a cloud repository alone, so each holds the shield.
            shutil.copytree(payload, version / generation, copy_function=_link_or_copy)
    shutil.rmtree(payload)  # Later, dropping these links would look like a change to Triton.
    _sync(folder)
    return Build(folder, generation, [c.name for c in stages.values()], [c.name for c in entrances])


def digest(root: Path) -> bytes:
    """Of a file, or of the names and contents of all the files below a folder."""
    whole = hashlib.sha256()
    for path in sorted(filter(Path.is_file, [root, *root.rglob("*")])):
        with path.open("rb") as file:
            whole.update(bytes(path.relative_to(root)))
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.digest()


def _write_payload(shield: Path, manifest: stored.Manifest, payload: Path) -> None:
    (payload / stored.SHIELD).mkdir(parents=True)
    for file in filter(Path.is_file, shield.iterdir()):
        shutil.copyfile(file, payload / stored.SHIELD / file.name)
    (payload / stored.MANIFEST).write_text(manifest.model_dump_json(indent=2), encoding="utf-8")


def _name_generation(blueprint: Blueprint, manifest: stored.Manifest, payload: Path) -> str:
    """The configs count too, since another release may wire the same shield another way."""
    whole = hashlib.sha256(digest(payload))
    for config in Configs(blueprint, manifest, generation="").stages().values():
        whole.update(config.SerializeToString(deterministic=True))
    return whole.hexdigest()[:12]


def _write_model(folder: Path, config: ModelConfig) -> Path:
    version = folder / config.name / stored.VERSION
    version.mkdir(parents=True)
    (version.parent / stored.CONFIG).write_text(text_format.MessageToString(config), "utf-8")
    # A file in its place keeps Python from caching here, which a polling Triton takes for a change.
    # It also keeps an ensemble's version folder from being empty, and so lost in git or a bucket.
    (version / "__pycache__").touch()
    return version


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def _sync(folder: Path) -> None:
    """After a power cut, no rename may have reached the disk ahead of the bytes that it names."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fsync(file.fileno())
