"""Write or replace the models of one shield."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cleann_backend.errors import CleannError, InputError
from cleann_backend.shield.learning import with_lessons
from cleann_backend.shield.storage import load_blueprint, save_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.client import Control
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository.build import build
from cleann_backend.triton.repository.disk import local_path
from cleann_backend.triton.repository.history import Deed, History
from cleann_backend.triton.repository.originals import archive, keep_copy
from cleann_backend.triton.repository.plan import (
    Plan,
    Wishes,
    check_free,
    make_plan,
    plan_replacement,
)
from cleann_backend.triton.repository.predecessor import shield_copy
from cleann_backend.triton.repository.served import Served, read_facts, read_served
from cleann_backend.triton.repository.switch import Switch
from cleann_backend.triton.repository.triggers import of_shield
from cleann_backend.triton.repository.workspace import check_name, locked, workspace


class SupersededError(CleannError):
    """The served shield was replaced or removed after it was read."""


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
    changes: tuple[str, ...] = ()
    """Sentences on how the model is served now, and how that differs from before."""
    warnings: tuple[str, ...] = ()


def export(
    shield_path: str | Path,
    repository: str | Path,
    name: str,
    deployment: Deployment | Mapping[str, Any] | None = None,
    *,
    servers: Sequence[Control] = (),
    like: str | Path | None = None,
    drop_in: bool = False,
    originals: str | Path | None = None,
    model_version: int | None = None,
    reset_settings: bool = False,
    drop_triggers: bool = False,
    reason: str | None = None,
) -> Exported:
    """Write a shield into a model repository. Killed at any point, it leaves the old or the new.

    Parameters
    ----------
    shield_path, repository
        The shield's folder, and the repository's. A served model's folder stands for the shield
        that it serves. What the shield that is replaced has learned is carried over.
    name
        The model that clients call.
    deployment
        A mapping changes the settings that it names, at any depth, and None turns one off. All
        others stay as they are served. A `Deployment` names every setting.
    servers
        Each loads the new stages before the switch, and lets go of the old ones after.
    like, drop_in
        Give `name` the interface of the model in that folder, or the victim's own. Later exports
        keep it.
    originals
        Where a copy goes of the model that the shield replaces.
    model_version
        Which version of `like` the shield was fit on. It is needed where the weights cannot be
        compared, and to go back to an earlier version.
    reset_settings
        Start from the default settings, and not from those that are served.
    drop_triggers
        Carry no trigger over. Without this, an export that would lose one is refused.
    reason
        Why, for the model's history.

    Returns
    -------
    Exported

    Examples
    --------
    >>> done = export("shield", "repository", "digits", {"layout": "fused"})
    >>> Path("repository/digits/config.pbtxt").exists()
    True
    """
    given, repository = local_path(shield_path), local_path(repository).resolve()
    check_name(name)
    if like and drop_in:
        raise InputError("Give --like or --drop-in, and not both.")

    wishes = Wishes(
        settings=deployment or {},
        like=local_path(like) if like else None,
        drop_in=drop_in,
        originals=originals,
        version=model_version,
        reset_settings=reset_settings,
        drop_triggers=drop_triggers,
    )

    def prepare() -> tuple[Plan, Path | None]:
        is_served = read_facts(given, given.resolve().name) is not None
        folder = read_served(given).shield if is_served else given
        blueprint = stored = load_blueprint(folder)
        if is_served:
            blueprint = History.of(given).with_bars(stored)
        if drop_triggers and given.resolve() == repository / name and stored.known_triggers:
            blueprint = with_lessons(blueprint, [])
        plan = make_plan(blueprint, repository / name, wishes)
        return plan, folder if plan.blueprint is stored else None

    for server in servers:
        server.check()
    if not repository.exists():
        prepare()  # A mistake leaves no empty folder.
        repository.mkdir(parents=True, exist_ok=True)
    with locked(repository):  # Only now is what is served read, or `defend` could replace it.
        plan, folder = prepare()
        said = [*of_shield(plan.before, plan.blueprint), *plan.changes]
        deed = Deed("export", said or ["The shield's models were written anew."], reason, {})
        return _carry_out(plan, folder, servers, deed)


def republish(
    served: Served,
    shield_path: str | Path | Blueprint,
    *,
    servers: Sequence[Control] = (),
    changes: Sequence[str] = ("The same shield was written anew.",),
    reason: str | None = None,
) -> Exported:
    """Put exactly this shield of the same victim in the place of `served`, and change nothing else.

    Raises `SupersededError`, and writes nothing, if that generation is no longer the one served.
    Given `served.shield`, it finishes an export that was killed. The history notes `changes` and
    `reason` as `defend`'s.
    """
    target = served.repository / served.name
    for server in servers:
        server.check()
    with locked(served.repository):
        facts = read_facts(target, served.name)
        if facts is None or facts.generation != served.generation:
            raise SupersededError(f"{target} is no longer generation {served.generation}.")
        if isinstance(shield_path, Blueprint):
            blueprint, folder = shield_path, None
        else:
            blueprint, folder = load_blueprint(shield_path), Path(shield_path)
        # A blueprint has been through `History.with_bars`, and the served folder has not.
        deed = Deed("defend", changes, reason, None if folder else {})
        plan = plan_replacement(blueprint, target, served.manifest)
        return _carry_out(plan, folder, servers, deed)


def _carry_out(plan: Plan, shield: Path | None, servers: Sequence[Control], deed: Deed) -> Exported:
    """`shield` is a folder that holds the plan's blueprint, if there is one."""
    repository, name = plan.target.parent, plan.target.name
    with workspace(repository, name) as scratch:
        if shield is None:
            save_blueprint(plan.blueprint, shield := scratch / "shield")
        built = build(shield, plan.blueprint, plan.manifest, plan.interface, scratch)
        check_free(repository, name, built.entrances[1:])
        if plan.original:
            keep_copy(plan.target, plan.original)
        with History.to_change(plan.target).recording(deed, (built, plan.blueprint)):
            kept = Switch(repository, name, built, servers).run()
    if plan.original:  # Months later, its settings must not be taken for the last ones served.
        archive(shield_copy(plan.original))
    losses = plan.interface.losses if plan.interface else ()
    return Exported(
        built.entrances, built.generation, kept, plan.original, losses, plan.changes, plan.warnings
    )
