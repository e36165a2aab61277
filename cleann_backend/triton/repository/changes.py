"""Say in plain words what an export changes."""

from collections.abc import Iterator
from typing import Any

from cleann_backend.triton.contract.ports import other_tensors
from cleann_backend.triton.contract.stored import Hardware
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository.interface import Interface
from cleann_backend.victim.cutting.others import unguarded_outputs
from cleann_backend.victim.spec import Victim

_ON_CPU = (None, ("CPUExecutionProvider",))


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


def of_hardware(old: Hardware, new: Deployment) -> Iterator[str]:
    """Nothing, if the victim runs as it did."""
    front = new.settings("victim_front")
    device = "CPU" if front.providers in _ON_CPU else "GPU"
    remedies = []
    if device == "CPU" and old.device != "CPU":
        remedies.append("defaults.providers to [CUDAExecutionProvider]")
    if front.instances < old.instances:
        remedies.append(f"stages.victim_front.instances to {old.instances}")
    if remedies:
        ran = _instances(old.instances, old.device)
        ran += "" if old.device else ", on a GPU if the server has one"
        yield (
            f"this model ran on {ran}, and will run on {_instances(front.instances, device)}; "
            f"to run it as before, set {' and '.join(remedies)} in --config"
        )


def _instances(count: int, device: str | None) -> str:
    return " ".join(filter(None, [str(count), device, "instance" + "s" * (count != 1)]))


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
