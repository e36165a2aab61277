"""Work out all that an export will do, and refuse it, before anything is written."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cleann_backend.errors import InputError
from cleann_backend.limits import MAX_BATCH
from cleann_backend.stages import Blueprint
from cleann_backend.stages.blind_spot import blind_spot
from cleann_backend.stages.wiring import INPUT
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.hardware import Hardware
from cleann_backend.triton.contract.tensors import inner_shape
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import changes, placement, settings, triggers
from cleann_backend.triton.repository import like as like_model
from cleann_backend.triton.repository.history import History
from cleann_backend.triton.repository.interface import Interface, for_drop_in
from cleann_backend.triton.repository.originals import original_of
from cleann_backend.triton.repository.predecessor import Predecessor
from cleann_backend.triton.repository.served import read_facts, served_version
from cleann_backend.triton.repository.versions import version_for
from cleann_backend.victim import rows_may_mix
from cleann_backend.victim.reading.fingerprints import same_source
from cleann_backend.victim.reading.model_folder import read_model_folder


@dataclass(frozen=True)
class Wishes:
    """As `export` describes them."""

    settings: Deployment | Mapping[str, Any]
    like: Path | None
    drop_in: bool
    originals: str | Path | None
    version: int | None
    reset_settings: bool
    drop_triggers: bool


@dataclass(frozen=True)
class Plan:
    target: Path
    blueprint: Blueprint
    manifest: stored.Manifest
    interface: Interface | None
    original: Path | None = None
    """Where a copy of `target` is to go, if it is a model whose place the shield takes."""
    changes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    before: Blueprint | None = None
    """The shield that it replaces."""


def make_plan(blueprint: Blueprint, target: Path, wishes: Wishes) -> Plan:
    return _Planner(blueprint, target, wishes).plan()


def plan_replacement(blueprint: Blueprint, target: Path, served: stored.Manifest) -> Plan:
    """For another shield of the same victim, with nothing else changed."""
    facts, interface = read_facts(target, target.name), None
    if facts and facts.drop_in:
        limit = _batch_limit(blueprint, served.deployment)
        interface = like_model.like(read_model_folder(target), blueprint.victim.spec, limit)
        interface = replace(interface, version=str(served_version(target)))
    update = {"format": stored.FORMAT, "requests_apart": rows_may_mix(blueprint.victim)}
    return Plan(target, blueprint, served.model_copy(update=update), interface)


class _Planner:
    def __init__(self, given: Blueprint, target: Path, wishes: Wishes) -> None:
        self._given, self._target, self._wishes = given, target, wishes
        self._facts = read_facts(target, target.name)
        self._stands_in = bool(self._facts and self._facts.drop_in)
        self._like = wishes.like or (target if self._stands_in and not wishes.drop_in else None)
        replacing = not self._facts and self._is_target(self._like)
        check_free(target.parent, target.name, [] if replacing else [target.name])
        self._original = place_for(target, wishes.originals) if replacing else None
        served = Predecessor.in_repository(target)
        self._before = served or (self._original and Predecessor.kept_beside(self._original))
        self._was_restored = self._before is not served
        self._old_manifest, self._old_shield = self._read_predecessor()
        self._changes: list[str] = []
        self._warnings: list[str] = []

    def plan(self) -> Plan:
        victim, old = self._given.victim, self._old_manifest
        deployment = self._settings()
        named, hardware = settings.named_keys(deployment), self._hardware()
        if interface := self._interface(_batch_limit(self._given, deployment)):
            rows = inner_shape(interface.config, interface.config.input[0])[0]
            deployment = deployment.taking(min(interface.config.max_batch_size or rows, MAX_BATCH))
            self._warnings += changes.of_unguarded(victim, interface)
        blueprint, apart = self._with_triggers(), rows_may_mix(victim)
        if old:
            self._changes[:0] = changes.of_settings(old.deployment, deployment)
        self._changes += changes.of_serving(deployment, apart)
        self._warnings += filter(None, [blind_spot(blueprint)])
        sent = interface.tensors[INPUT].dtype if interface else victim.spec.input.dtype
        manifest = stored.Manifest(
            format=stored.FORMAT,
            name=self._target.name,
            deployment=deployment,
            named=named,
            old_hardware=hardware,
            requests_apart=apart,
            input_type=None if sent == victim.spec.input.dtype else sent,
        )
        as_before = list(placement.described(old)) if old else []
        self._changes += [each for each in placement.described(manifest) if each not in as_before]
        self._warnings += placement.losses(manifest)
        self._warnings += changes.of_sizes(victim, deployment)
        said = tuple(self._changes), tuple(self._warnings), self._old_shield
        return Plan(self._target, blueprint, manifest, interface, self._original, *said)

    def _read_predecessor(self) -> tuple[stored.Manifest | None, Blueprint | None]:
        """Damage stops the export, unless the damaged part was to be left behind anyway."""
        manifest = shield = None
        if self._before:
            with suppress(InputError) if self._starts_afresh else nullcontext():
                manifest = self._before.manifest()
            with suppress(InputError) if self._wishes.drop_triggers else nullcontext():
                shield = History.of(self._target).with_bars(self._before.blueprint())
        return manifest, shield

    @property
    def _starts_afresh(self) -> bool:
        return self._wishes.reset_settings or isinstance(self._wishes.settings, Deployment)

    def _settings(self) -> Deployment:
        kept = None if self._starts_afresh else self._old_manifest
        if not isinstance(deployment := self._wishes.settings, Deployment):
            deployment = settings.kept(kept, deployment)
        if kept and self._was_restored:
            self._changes.append("Other settings are those of the shield that `restore` removed.")
        overlay = deployment.overlay
        for key, folder in deployment.evidence.items():
            if folder.resolve().is_relative_to(self._target.parent):
                raise InputError(
                    f"{key}.folder is inside the repository, where Triton would load it."
                )
        if overlay and not overlay.is_file():
            raise InputError(f"The overlay {overlay} is not a file.")
        return deployment

    def _hardware(self) -> Hardware | None:
        if self._like is None or (folder := read_model_folder(self._like)).shielded:
            return self._old_manifest.old_hardware if self._old_manifest else None
        return placement.hardware_of(folder)

    def _interface(self, limit: int) -> Interface | None:
        victim = self._given.victim.spec
        if self._like:
            interface = like_model.like(read_model_folder(self._like), victim, limit)
        elif self._wishes.drop_in:
            interface = for_drop_in(victim, limit)
        else:
            return None
        check_no_other_config(self._target)
        version = self._version()
        version = int(interface.version) if version is None else version
        if self._stands_in:
            self._check_direction(served_version(self._target), version)
        if self._original:
            self._changes.append(
                f"Triton is held to version {version}. To release another, add its folder, "
                "fit a shield on it, and export that."
            )
        return replace(interface, version=str(version))

    def _version(self) -> int | None:
        """The shield stands for a model, whose weights must be those that it was fit on."""
        victim, chosen, old = self._given.victim, self._wishes.version, self._old_shield
        home = self._like or (self._target if self._stands_in else None)
        if home is None:
            return chosen
        folder, in_place = read_model_folder(home), self._is_target(home)
        if chosen in folder.present and not in_place:
            return chosen  # A retrained model may look like the old one, if it is asked to.
        current = served_version(home) if folder.shielded else folder.version
        is_served = in_place and folder.shielded and bool(old and same_source(old.victim, victim))
        return version_for(victim, folder, current, chosen, is_served=is_served)

    def _check_direction(self, old: int, new: int) -> None:
        if new < old and self._wishes.version is None:
            raise InputError(
                f"Version {old} of the model is served, and this shield was fit on version {new}. "
                f"To go back to that, give --model-version {new}."
            )
        self._changes += changes.of_version(old, new)

    def _with_triggers(self) -> Blueprint:
        old, new = self._old_shield, self._given
        if old is None or (self._was_restored and not triggers.can_carry(old, new)):
            return new  # The copy that `restore` made stays, so nothing is lost.
        if not same_source(old.victim, new.victim):
            self._changes.append("The victim has other weights than the one that was served.")
        if not self._wishes.drop_triggers:
            new = triggers.with_triggers_of(old, new)
        self._changes += triggers.of_triggers(old, self._given, new)
        return new

    def _is_target(self, folder: Path | None) -> bool:
        return folder is not None and folder.resolve() == self._target.resolve()


def check_free(repository: Path, name: str, models: Sequence[str]) -> None:
    for model in (repository / each for each in models):
        if model.exists() and not read_facts(model, name):
            remedy = f"take its place with --like {model}" if model.name == name else "move it away"
            raise InputError(f"{model} is some other model: {remedy}, or choose another name.")


def check_no_other_config(target: Path) -> None:
    if any((target / "configs").glob("*.pbtxt")):
        raise InputError(
            f"A server that takes its config from {target / 'configs'}, by "
            "--model-config-name, would go past the shield. Copy the one in use over "
            "config.pbtxt, and move that folder away."
        )


def _batch_limit(blueprint: Blueprint, deployment: Deployment) -> int:
    return min(deployment.settings(step.stage).max_batch_size for step in blueprint.steps)


def place_for(target: Path, originals: str | Path | None) -> Path:
    """Where the model whose place a shield takes is to be kept."""
    if target.is_symlink():
        raise InputError(
            f"{target} is a link, and others may read what it leads to: put a copy there."
        )
    if read_model_folder(target).shielded:
        raise InputError(
            f"{target} is part of a shield of another name: give that shield's folder."
        )
    return original_of(target.parent, target.name, originals)
