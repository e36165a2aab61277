"""Write or replace the models of one shield."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from cleann_backend.errors import InputError
from cleann_backend.limits import MAX_BATCH
from cleann_backend.shield import load_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.client import Control
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.tensors import inner_shape
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import likeness
from cleann_backend.triton.repository.build import build
from cleann_backend.triton.repository.installed import read_facts
from cleann_backend.triton.repository.originals import keep_original, original_of
from cleann_backend.triton.repository.outward import Outward, of_victim
from cleann_backend.triton.repository.switch import Switch
from cleann_backend.triton.repository.workspace import check_name, workspace
from cleann_backend.victim.model_folder import read_model_folder


@dataclass(frozen=True)
class Exported:
    models: list[str]
    """Those that clients call."""
    generation: str
    kept: list[str]
    """Older generations that a running server may still be using."""
    original: Path | None = None
    """Where the model that was replaced is kept."""
    losses: tuple[str, ...] = ()
    """What clients could see of the model that `like` names, and now cannot."""


def export(
    shield_path: str | Path,
    repository: str | Path,
    name: str,
    deployment: Deployment | None = None,
    *,
    servers: Sequence[Control] = (),
    like: str | Path | None = None,
    drop_in: bool = False,
    originals: str | Path | None = None,
) -> Exported:
    """Write or replace the models of `name`. Killed at any point, it leaves the old or the new.

    Each of `servers` loads the new stages before the switch, and lets go of the old ones after.
    With `like`, `name` looks as the model in that folder does, and with `drop_in` as the victim
    does. Once it looks so, it goes on to. If it is that very model, a copy goes to `originals`.
    """
    shield, repository = Path(shield_path), Path(repository).resolve()
    deployment, target = deployment or Deployment(), repository / name
    _check(name, deployment, repository)
    if like and drop_in:
        raise InputError("Give --like or --drop-in, and not both.")
    blueprint, facts = load_blueprint(shield), read_facts(target, name)
    if facts and facts.drop_in and not drop_in:
        like = like or target
    outward = _outward(blueprint, deployment, like, drop_in)
    if outward:
        rows = inner_shape(outward.config, outward.config.input[0])[0]
        deployment = deployment.taking(min(outward.config.max_batch_size or rows, MAX_BATCH))
    replacing = like is not None and not facts and Path(like).resolve() == target.resolve()
    original = _original(target, originals) if replacing else None
    manifest = stored.Manifest(format=stored.FORMAT, name=name, deployment=deployment)
    for server in servers:
        server.check()
    repository.mkdir(parents=True, exist_ok=True)
    _check_free(repository, name, [] if replacing else [name])  # The workspace may lie inside it.
    with workspace(repository, name) as scratch:
        built = build(shield, blueprint, manifest, outward, scratch)
        _check_free(repository, name, built.entrances[replacing:])
        if original and not read_facts(target, name):  # Another export may have gone first.
            keep_original(target, original)
        kept = Switch(repository, name, built, servers).run()
    return Exported(
        built.entrances, built.generation, kept, original, outward.losses if outward else ()
    )


def _check(name: str, deployment: Deployment, repository: Path) -> None:
    check_name(name)
    quarantine, overlay = deployment.quarantine, deployment.overlay
    if quarantine and quarantine.folder.resolve().is_relative_to(repository):
        raise InputError("quarantine.folder is inside the repository, where Triton would load it.")
    if overlay and not overlay.is_file():
        raise InputError(f"The overlay {overlay} is not a file.")


def _outward(
    blueprint: Blueprint, deployment: Deployment, like: str | Path | None, drop_in: bool
) -> Outward | None:
    victim = blueprint.victim.spec
    limit = min(deployment.settings(step.stage).max_batch_size for step in blueprint.steps)
    if like:
        return likeness.like(read_model_folder(Path(like)), victim, limit)
    return of_victim(victim, limit, others=True) if drop_in else None


def _original(target: Path, originals: str | Path | None) -> Path:
    if target.is_symlink():
        raise InputError(
            f"{target} is a link, and others may read what it leads to: put a copy there."
        )
    return original_of(target.parent, target.name, originals)


def _check_free(repository: Path, name: str, models: Sequence[str]) -> None:
    for model in (repository / each for each in models):
        if model.exists() and not read_facts(model, name):
            remedy = f"take its place with --like {model}" if model.name == name else "move it away"
            raise InputError(f"{model} is some other model: {remedy}, or choose another name.")
