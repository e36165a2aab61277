"""Write or replace the models of one shield."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cleann_backend.errors import CleannError, InputError
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.client import Control
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository.build import build
from cleann_backend.triton.repository.disk import local_path
from cleann_backend.triton.repository.originals import keep_original
from cleann_backend.triton.repository.plan import Plan, check_free, make_plan
from cleann_backend.triton.repository.served import Served, read_facts, read_served, served_version
from cleann_backend.triton.repository.switch import Switch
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
) -> Exported:
    """Write a shield into a model repository. Killed at any point, it leaves the old or the new.

    Parameters
    ----------
    shield_path, repository
        The shield's folder, and the repository's. A served model's folder stands for the shield
        that it serves, with all that `defend` has taught it.
    name
        The model that clients call.
    deployment
        A `Deployment` is the whole of the settings. Otherwise those that are served stay, all but
        `mode`, and a mapping changes some of them.
    servers
        Each loads the new stages before the switch, and lets go of the old ones after.
    like, drop_in
        Give `name` the interface of the model in that folder, or the victim's own. Later exports
        keep it.
    originals
        Where a copy goes of the model that the shield replaces.
    model_version
        Which version of `like` the shield was fit on, where the weights cannot tell.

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

    def plan(shield: Path) -> Plan:
        return make_plan(
            load_blueprint(shield),
            repository / name,
            deployment,
            like=local_path(like) if like else None,
            drop_in=drop_in,
            originals=originals,
            version=model_version,
        )

    for server in servers:
        server.check()
    if not repository.exists():
        plan(_shield_in(given))  # A mistake leaves no empty folder.
        repository.mkdir(parents=True, exist_ok=True)
    with locked(repository):
        shield = _shield_in(given)  # Only now, or `defend` could replace it meanwhile.
        return _carry_out(plan(shield), shield, servers)


def republish(
    served: Served, shield_path: str | Path, *, servers: Sequence[Control] = ()
) -> Exported:
    """Put another shield of the same victim in the place of `served`, and change nothing else.

    Raises `SupersededError`, and writes nothing, if that generation is no longer the one served.
    Given `served.shield`, it finishes an export that was killed.
    """
    shield, target = Path(shield_path), served.repository / served.name
    for server in servers:
        server.check()
    with locked(served.repository):
        facts = read_facts(target, served.name)
        if facts is None or facts.generation != served.generation:
            raise SupersededError(f"{target} is no longer generation {served.generation}.")
        version = served_version(target) if facts.drop_in else None
        plan = make_plan(
            load_blueprint(shield), target, served.deployment, version=version, same_victim=True
        )
        return _carry_out(plan, shield, servers)


def _shield_in(folder: Path) -> Path:
    return read_served(folder).shield if read_facts(folder, folder.resolve().name) else folder


def _carry_out(plan: Plan, shield: Path, servers: Sequence[Control]) -> Exported:
    repository, name = plan.target.parent, plan.target.name
    with workspace(repository, name) as scratch:
        built = build(shield, plan.blueprint, plan.manifest, plan.interface, scratch)
        check_free(repository, name, built.entrances[1:])
        if plan.original:
            keep_original(plan.target, plan.original)
        kept = Switch(repository, name, built, servers).run()
    losses = plan.interface.losses if plan.interface else ()
    return Exported(
        built.entrances, built.generation, kept, plan.original, losses, plan.changes, plan.warnings
    )
