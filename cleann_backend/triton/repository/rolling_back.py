"""Serve an earlier generation again, exactly as it was."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from cleann_backend.errors import CleannError, InputError
from cleann_backend.stages import Blueprint
from cleann_backend.triton.client import Control
from cleann_backend.triton.repository import changes
from cleann_backend.triton.repository.build import Build
from cleann_backend.triton.repository.disk import local_path
from cleann_backend.triton.repository.exporting import Exported
from cleann_backend.triton.repository.history import GENERATIONS_KEPT, Deed, History
from cleann_backend.triton.repository.originals import archive, keep_copy
from cleann_backend.triton.repository.plan import check_free, check_no_other_config, place_for
from cleann_backend.triton.repository.predecessor import shield_copy
from cleann_backend.triton.repository.served import read_facts, served_version
from cleann_backend.triton.repository.switch import Switch
from cleann_backend.triton.repository.workspace import locked, workspace


def rollback(
    model: str | Path,
    generation: str | None = None,
    *,
    servers: Sequence[Control] = (),
    originals: str | Path | None = None,
    reason: str | None = None,
) -> Exported:
    """Serve an earlier generation again, with its settings, by the same switch as `export`.

    A trigger that this takes away is not learned again until a person lets it back.

    Parameters
    ----------
    model
        The model's folder in its repository.
    generation
        As the history shows it, or enough of its start. By default, the one before that served.
    servers, originals, reason
        As for `export`. An original is kept only if `restore` has put it back.

    Returns
    -------
    Exported

    Examples
    --------
    >>> from cleann_backend.triton.repository import export
    >>> first = export("shield", "undone", "digits", {"layout": "fused"})
    >>> second = export("shield", "undone", "digits", {"mode": "watch"})
    >>> rollback("undone/digits").generation == first.generation
    True
    """
    model = local_path(model).resolve()
    History.of(model).check_exists()
    for server in servers:
        server.check()
    repository, name = model.parent, model.name
    with locked(repository), workspace(repository, name) as scratch:
        _chosen(History.of(model), generation)  # A mistake writes nothing.
        history = History.to_change(model)
        built = history.build(wanted := _chosen(history, generation), scratch / "models")
        original = _original(model, built, originals)
        blueprint, left = history.blueprint(wanted), history.rolled_back
        if (latest := _past(history)[0]) != wanted:  # It may have been restored away since.
            left[latest] = datetime.now(UTC)
        said = tuple(_changes(history, built, blueprint))
        if original:
            keep_copy(model, original)
        with history.recording(Deed("rollback", said, reason, left), (built, blueprint)):
            kept = Switch(repository, name, built, servers).run()
    if original:
        archive(shield_copy(original))
    return Exported(built.entrances, wanted, kept, original, changes=said)


def _past(history: History) -> list[str]:
    """The newest first."""
    return [each.generation for each in reversed(history.entries()) if each.generation]


def _chosen(history: History, given: str | None) -> str:
    past = _past(history)
    if given is None:
        if not (found := [each for each in past if each != history.served][:1]):
            raise InputError(
                f"No earlier generation of {history.model.name} is recorded. To take the shield "
                "away, run `cleann restore`."
            )
    elif len(found := list({each for each in past if given and each.startswith(given)})) != 1:
        raise InputError(
            f"{given!r} names {len(found) or 'no'} generations of {history.model.name}: "
            "`cleann history` lists them."
        )
    if not (history.keeps(found[0]) or found[0] == history.served):
        raise InputError(
            f"Generation {found[0]} is no longer kept: the history holds the last "
            f"{GENERATIONS_KEPT}. Export its shield, if you have that."
        )
    return found[0]


def _original(model: Path, built: Build, originals: str | Path | None) -> Path | None:
    """Where a copy is to go, if the generation takes a bare model's place again."""
    facts = read_facts(built.folder / model.name, model.name)
    stands_in = bool(facts and facts.drop_in)
    replacing = stands_in and model.exists() and not read_facts(model, model.name)
    check_free(model.parent, model.name, built.entrances[1:] if replacing else built.entrances)
    if stands_in:
        check_no_other_config(model)
    return place_for(model, originals) if replacing else None


def _changes(history: History, built: Build, blueprint: Blueprint) -> Iterator[str]:
    model, served, manifest = history.model, history.served, history.manifest(built.generation)
    instead = f"generation {served}" if served else "the unshielded model"
    if served != built.generation:
        yield f"It is served again, in the place of {instead}."
    if served:
        with suppress(CleannError):  # A damaged generation is one more reason to roll back.
            versions = served_version(model), served_version(built.folder / model.name)
            yield from changes.of_version(*versions)
            yield from changes.of_settings(history.manifest(served).deployment, manifest.deployment)
            yield from _of_triggers(history.blueprint(served), blueprint)
    yield from changes.of_serving(manifest.deployment, requests_apart=False)


def _of_triggers(old: Blueprint, new: Blueprint) -> Iterator[str]:
    before, after = ({each.id: each.target for each in one.known_triggers} for one in (old, new))
    for id, target in (before | after).items():
        if id not in after:
            yield f"Trigger {id}, for class {target}, is no longer known, and stays out."
        elif id not in before:
            yield f"Trigger {id}, for class {target}, is known again."
