"""Read back what a repository serves under one name: the shield, its settings and its version."""

from dataclasses import dataclass
from pathlib import Path

from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.errors import InputError
from cleann_backend.triton.contract import generations, stored
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository.disk import local_path
from cleann_backend.victim.reading.model_folder import read_model_folder


@dataclass(frozen=True)
class Served:
    repository: Path
    manifest: stored.Manifest
    generation: str
    shield: Path
    """The shield's folder. The export that replaces this generation deletes it."""

    @property
    def name(self) -> str:
        return self.manifest.name

    @property
    def deployment(self) -> Deployment:
        return self.manifest.deployment


def read_served(model: str | Path) -> Served:
    """The shield that `model`, a folder in a repository, answers with."""
    model = local_path(model).resolve()
    facts = read_facts(model, model.name)
    if facts is None:
        raise InputError(
            f"{model} is not a served shield: give the REPOSITORY/NAME that `cleann export` wrote."
        )
    for payload in generations.payloads(model.parent, model.name):
        if payload.name == facts.generation and (payload / stored.SHIELD).is_dir():
            source = payload / stored.MANIFEST
            manifest = stored.Manifest.read(source.read_bytes(), source)
            return Served(model.parent, manifest, payload.name, payload / stored.SHIELD)
    raise InputError(f"{model} names generation {facts.generation}, which the repository lacks.")


def read_facts(model: Path, name: str) -> Facts | None:
    """None unless `model` is an entrance of the shield called `name`."""
    try:
        text = (model / stored.CONFIG).read_text("utf-8")
        facts = Facts.of(text_format.Parse(text, ModelConfig(), allow_unknown_field=True))
    except (OSError, UnicodeError, text_format.ParseError):
        return None
    return facts if facts and facts.name == name else None


def served_version(model: Path) -> int:
    """The version that a shield was exported as.

    Before format 3 NAME was not held to it, and follows any folder that is added. Nobody adds one
    to NAME_verdicts.
    """
    folder = read_model_folder(model)
    twin = model.with_name(stored.verdicts_model(model.name))
    if len(folder.config.version_policy.specific.versions) != 1 and read_facts(twin, model.name):
        return read_model_folder(twin).version
    return folder.version
