"""Work out all that an export will do, and refuse it, before anything is written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cleann_backend.errors import CleannError, InputError
from cleann_backend.limits import MAX_BATCH
from cleann_backend.shield import load_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.tensors import inner_shape
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import changes, likeness, settings
from cleann_backend.triton.repository.originals import original_of
from cleann_backend.triton.repository.outward import Outward, of_victim
from cleann_backend.triton.repository.served import Served, read_facts, read_served
from cleann_backend.victim.model_folder import read_model_folder


@dataclass(frozen=True)
class Plan:
    target: Path
    blueprint: Blueprint
    manifest: stored.Manifest
    outward: Outward | None
    original: Path | None
    """Where a copy of `target` is to go, if it is a model whose place the shield takes."""
    changes: tuple[str, ...]
    warnings: tuple[str, ...]


def make_plan(
    blueprint: Blueprint,
    target: Path,
    given: Deployment | Mapping[str, Any] | None,
    *,
    like: Path | None = None,
    drop_in: bool = False,
    originals: str | Path | None = None,
    version: int | None = None,
    same_victim: bool = False,
) -> Plan:
    name, victim = target.name, blueprint.victim.spec
    facts = read_facts(target, name)
    served = _served(target, given) if facts else None
    if not isinstance(deployment := given or {}, Deployment):
        deployment = settings.kept(served and served.deployment, deployment)
    _check(deployment, target.parent)
    if facts and facts.drop_in and not drop_in:
        like = like or target
    replacing = like is not None and not facts and like.resolve() == target.resolve()
    check_free(target.parent, name, [] if replacing else [name])
    limit = min(deployment.settings(step.stage).max_batch_size for step in blueprint.steps)
    hardware, said, warnings = served and served.manifest.old_hardware, [], []
    outward = of_victim(victim, limit, others=True) if drop_in else None
    if like:
        folder = read_model_folder(like)
        outward = likeness.like(folder, victim, limit)
        if stored.FACTS_KEY not in folder.config.parameters:
            hardware = settings.hardware_of(folder.config)
            warnings += changes.of_hardware(hardware, settings.with_instances(deployment, hardware))
    deployment = settings.with_instances(deployment, hardware)
    if outward:
        rows = inner_shape(outward.config, outward.config.input[0])[0]
        deployment = deployment.taking(min(outward.config.max_batch_size or rows, MAX_BATCH))
    if served:
        said += changes.of_settings(served.deployment, deployment)
        warnings += changes.lost_protection(served.deployment, deployment)
        warnings += changes.lost_triggers(load_blueprint(served.shield), blueprint)
    if deployment.mode == "watch":
        said.append("It only watches: clients get the victim's own answers.")
    manifest = stored.Manifest(
        format=stored.FORMAT, name=name, deployment=deployment, old_hardware=hardware
    )
    original = _original(target, originals) if replacing else None
    return Plan(target, blueprint, manifest, outward, original, tuple(said), tuple(warnings))


def check_free(repository: Path, name: str, models: Sequence[str]) -> None:
    for model in (repository / each for each in models):
        if model.exists() and not read_facts(model, name):
            remedy = f"take its place with --like {model}" if model.name == name else "move it away"
            raise InputError(f"{model} is some other model: {remedy}, or choose another name.")


def _served(target: Path, given: object) -> Served | None:
    """An export mends a damaged shield, but must not guess at its settings."""
    try:
        return read_served(target)
    except CleannError as error:
        if isinstance(given, Deployment):
            return None
        raise InputError(f"{error} Its settings cannot be kept: give them with --config.") from None


def _check(deployment: Deployment, repository: Path) -> None:
    quarantine, overlay = deployment.quarantine, deployment.overlay
    if quarantine and quarantine.folder.resolve().is_relative_to(repository):
        raise InputError("quarantine.folder is inside the repository, where Triton would load it.")
    if overlay and not overlay.is_file():
        raise InputError(f"The overlay {overlay} is not a file.")


def _original(target: Path, originals: str | Path | None) -> Path:
    if target.is_symlink():
        raise InputError(
            f"{target} is a link, and others may read what it leads to: put a copy there."
        )
    return original_of(target.parent, target.name, originals)
