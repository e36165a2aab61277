"""Write one generation's models into a folder that no server is watching."""

import hashlib
import shutil
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.arrays import Array
from cleann_backend.stages import Blueprint
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.canary import canary
from cleann_backend.triton.repository import native
from cleann_backend.triton.repository.configs import Configs
from cleann_backend.triton.repository.disk import copy_tree, digest, link_or_copy, sync
from cleann_backend.triton.repository.interface import Interface
from cleann_backend.triton.repository.shares import HOLD_THE_WHOLE, write_share


@dataclass(frozen=True)
class Build:
    """The models in `folder`, by name."""

    folder: Path
    generation: str
    stages: list[str]
    pipelines: list[str]
    entrances: list[str]
    trial: Array | None = None
    """If it has native stages, an image on which they can be checked before clients reach them."""


def build(
    shield: Path,
    blueprint: Blueprint,
    manifest: stored.Manifest,
    interface: Interface | None,
    scratch: Path,
) -> Build:
    payload, folder = scratch / "payload", scratch / "models"
    _write_payload(shield, manifest, payload)
    graphs = native.graphs(blueprint, manifest)
    generation = _name_generation(Configs(blueprint, manifest, "", interface), payload, graphs)
    configs = Configs(blueprint, manifest, generation, interface)
    stages, pipelines, entrances = configs.stages(), configs.pipelines(), configs.entrances()
    for role, config in stages.items():
        version = _write_model(folder, config, stored.VERSION)
        if role in graphs:
            (version / native.FILE).write_bytes(graphs[role])
            _mark(version, payload, generation)
        else:
            _add_python(version, role, blueprint, payload, generation)
    for config in pipelines:
        _mark(_write_model(folder, config, stored.VERSION), payload, generation)
    for config in entrances:
        version = _write_model(folder, config, configs.interface.version)
        if config.backend:
            _add_python(version, stored.FUSED, blueprint, payload, generation)
        for name in {output.label_filename for output in config.output} - {""}:
            (version.parent / name).parent.mkdir(parents=True, exist_ok=True)
            (version.parent / name).write_bytes(configs.interface.labels[name])
    shutil.rmtree(payload)  # Later, dropping these links would look like a change to Triton.
    sync(folder)
    names = ([config.name for config in kind] for kind in (stages.values(), pipelines, entrances))
    stage_names, pipeline_names, entrance_names = names
    image = canary(blueprint.victim.spec.input)
    trial = image.astype(manifest.input_type or image.dtype) if graphs else None
    return Build(folder, generation, stage_names, pipeline_names, entrance_names, trial)


def write_config(model: Path, config: ModelConfig) -> None:
    (model / stored.CONFIG).write_text(text_format.MessageToString(config), "utf-8")


def _write_payload(shield: Path, manifest: stored.Manifest, payload: Path) -> None:
    (payload / stored.SHIELD).mkdir(parents=True)
    for file in filter(Path.is_file, shield.iterdir()):
        shutil.copyfile(file, payload / stored.SHIELD / file.name)
    (payload / stored.MANIFEST).write_text(manifest.model_dump_json(indent=2), encoding="utf-8")


def _name_generation(configs: Configs, payload: Path, graphs: dict[str, bytes]) -> str:
    """The configs count too, since another release may connect the same shield another way."""
    whole = hashlib.sha256(digest(payload))
    for config in (*configs.stages().values(), *configs.pipelines(), *configs.entrances()):
        whole.update(config.SerializeToString(deterministic=True))
    for graph in graphs.values():
        whole.update(graph)
    return whole.hexdigest()[:12]


def _write_model(folder: Path, config: ModelConfig, number: str) -> Path:
    version = folder / config.name / number
    version.mkdir(parents=True)
    write_config(version.parent, config)
    (version / stored.PLACEHOLDER).touch()
    return version


def _mark(version: Path, payload: Path, generation: str) -> None:
    """The manifest says whose a model is, and so when it is to be cleared."""
    (version / generation).mkdir()
    shutil.copyfile(payload / stored.MANIFEST, version / generation / stored.MANIFEST)


def _add_python(
    version: Path, role: str, blueprint: Blueprint, payload: Path, generation: str
) -> None:
    (version / "model.py").write_bytes((files("triton_models") / role / "model.py").read_bytes())
    own = version / generation
    if role in HOLD_THE_WHOLE:
        copy_tree(payload, own, link_or_copy)
    else:
        write_share(blueprint, role, payload / stored.SHIELD, own / stored.SHARE)
        shutil.copyfile(payload / stored.MANIFEST, own / stored.MANIFEST)
