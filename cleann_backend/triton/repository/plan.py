"""Work out all that an export will do, and refuse it, before anything is written."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cleann_backend.errors import CleannError, InputError
from cleann_backend.limits import MAX_BATCH
from cleann_backend.shield import load_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.stages.wiring import INPUT
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.contract.tensors import inner_shape
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import changes, settings
from cleann_backend.triton.repository import like as like_model
from cleann_backend.triton.repository.interface import Interface, for_drop_in
from cleann_backend.triton.repository.originals import original_of
from cleann_backend.triton.repository.served import Served, read_facts, read_served, served_version
from cleann_backend.triton.repository.versions import version_for
from cleann_backend.victim import rows_may_mix
from cleann_backend.victim.reading.model_folder import read_model_folder


@dataclass(frozen=True)
class Plan:
    target: Path
    blueprint: Blueprint
    manifest: stored.Manifest
    interface: Interface | None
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
        deployment = settings.kept(served.deployment if served else None, deployment)
    _check(deployment, target.parent)
    if facts and facts.drop_in and not drop_in:
        like = like or target
    replacing = like is not None and not facts and like.resolve() == target.resolve()
    check_free(target.parent, name, [] if replacing else [name])
    limit = min(deployment.settings(step.stage).max_batch_size for step in blueprint.steps)
    hardware = served.manifest.old_hardware if served else None
    warnings: list[str] = []
    interface = for_drop_in(victim, limit) if drop_in else None
    if like:
        folder = read_model_folder(like)
        interface = like_model.like(folder, victim, limit)
        if not folder.shielded:
            hardware = settings.hardware_of(folder.config)
            warnings += changes.of_hardware(hardware, settings.with_instances(deployment, hardware))
    deployment = settings.with_instances(deployment, hardware)
    if interface:
        if not same_victim:
            home = target if replacing or (facts and facts.drop_in and drop_in) else like
            version = _version(blueprint, home, target, facts, version, warnings)
        interface = replace(interface, version=str(version or interface.version))
        rows = inner_shape(interface.config, interface.config.input[0])[0]
        deployment = deployment.taking(min(interface.config.max_batch_size or rows, MAX_BATCH))
        warnings += changes.of_unguarded(blueprint.victim, interface)
    apart = rows_may_mix(blueprint.victim)
    said = list(changes.of_serving(deployment, apart))
    if replacing and interface:
        said.append(
            f"Triton is held to version {interface.version}. To release another, add its folder, "
            "fit a shield on it, and export that."
        )
    if interface and facts and facts.drop_in:
        old, new = served_version(target), int(interface.version)
        said[:0] = changes.of_version(old, new)
        warnings += changes.of_going_back(old, new)
    if served:
        said[:0] = changes.of_settings(served.deployment, deployment)
        warnings += changes.lost_protection(served.deployment, deployment)
        with suppress(InputError):  # An export mends a damaged shield.
            warnings += changes.lost_triggers(load_blueprint(served.shield), blueprint)
    sent = interface.tensors[INPUT].dtype if interface else victim.input.dtype
    manifest = stored.Manifest(
        format=stored.FORMAT,
        name=name,
        deployment=deployment,
        old_hardware=hardware,
        requests_apart=apart,
        input_type=None if sent == victim.input.dtype else sent,
    )
    original = _original(target, originals) if replacing else None
    return Plan(target, blueprint, manifest, interface, original, tuple(said), tuple(warnings))


def _version(
    blueprint: Blueprint,
    home: Path | None,
    target: Path,
    facts: Facts | None,
    chosen: int | None,
    warnings: list[str],
) -> int | None:
    """The shield stands for `home`, whose weights must match if it takes its place."""
    if home is None:
        return chosen
    folder, in_place = read_model_folder(home), home.resolve() == target.resolve()
    current = served_version(home) if folder.shielded else folder.version
    try:
        version, warning = version_for(blueprint.victim, folder, facts, current, chosen)
    except InputError:
        if in_place:
            raise
        version, warning = current, f"the shield was fit on other weights than {home} holds"
    warnings += [warning] if warning else []
    return version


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
