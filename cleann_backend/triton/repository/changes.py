"""Say in plain words what an export changes."""

from collections.abc import Iterator
from typing import Any

from cleann_backend.triton.contract.ports import other_tensors
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository.interface import Interface
from cleann_backend.victim.cutting.others import unguarded_outputs
from cleann_backend.victim.spec import Victim


def of_settings(old: Deployment, new: Deployment) -> Iterator[str]:
    before, after = _flat(old, new), _flat(new, old)
    for key, value in after.items():
        default = f"defaults.{key.rpartition('.')[2]}"
        follows = key.startswith("stages.") and all(
            side[key] == side[default] for side in (before, after)
        )
        if before[key] != value and not follows:
            yield f"{key} was {_spoken(before[key])}, and is now {_spoken(value)}."


def of_version(old: int, new: int) -> Iterator[str]:
    if new != old:
        yield f"Version {old} of the model was served, and now version {new} is."


def of_serving(deployment: Deployment, requests_apart: bool) -> Iterator[str]:
    if requests_apart:
        yield (
            "Each request is run alone, since the victim cannot be shown to keep the images of a "
            "batch apart."
        )
    if deployment.mode == "watch":
        yield "It only watches: clients get the victim's own answers until you give --mode enforce."


def of_unguarded(victim: Victim, interface: Interface) -> Iterator[str]:
    unguarded = set(unguarded_outputs(victim))
    for tensor, spec in other_tensors(victim.spec).items():
        if tensor in interface.tensors and spec.name in unguarded:
            yield (
                f"the output {interface.tensors[tensor].name!r} is served unguarded: it is the "
                "victim's own, even for an input that is flagged"
            )


def of_sizes(victim: Victim, deployment: Deployment) -> Iterator[str]:
    if deployment.layout == "native" and victim.spec.free_axes:
        yield (
            f"the native layout takes inputs of {list(victim.spec.input.shape)} alone, though the "
            "victim takes other sizes"
        )


def _flat(deployment: Deployment, other: Deployment) -> dict[str, Any]:
    """Every setting by its dotted key, with those of each stage that either side sets apart."""
    values = deployment.model_dump(mode="json", exclude={"defaults", "stages"})
    stages = sorted({*deployment.stages, *other.stages})
    sections = {"defaults": deployment.defaults}
    sections |= {f"stages.{stage}": deployment.settings(stage) for stage in stages}
    for section, settings in sections.items():
        for key, value in settings.model_dump(mode="json").items():
            values[f"{section}.{key}"] = value
    return values


def _spoken(value: object) -> str:
    match value:
        case None:
            return "not set"
        case bool():
            return "on" if value else "off"
        case float():
            return f"{value:g}"
        case list():
            return f"[{', '.join(map(_spoken, value))}]"
        case dict():
            return f"{{{', '.join(f'{key}: {_spoken(each)}' for key, each in value.items())}}}"
    return str(value)
