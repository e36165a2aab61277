"""The settings that an export runs with: those that it names, over those that are served."""

from collections.abc import Mapping
from typing import Any

from cleann_backend.settings import check_settings
from cleann_backend.settings.changes import changed
from cleann_backend.triton.contract.stored import DECODER, Manifest
from cleann_backend.triton.deployment import Deployment


def kept(served: Manifest | None, changes: Mapping[str, Any]) -> Deployment:
    """Settings that only an engine or the decoder had a use for go when that does."""
    values = _as_named(served) if served else {}
    if served and changes.get("engine", values["engine"]) != values["engine"]:
        del values["overlay"], values["board"], values["on_board_error"]
        for stage in (values["defaults"], *values["stages"].values()):
            stage.pop("device", None)
    if served and not changes.get("encoded", True):
        values["stages"].pop(DECODER, None)
    return check_settings(changed(values, changes, Deployment), Deployment)


def named_keys(deployment: Deployment) -> tuple[str, ...]:
    """Those of the stages' settings that were given, and do not just follow from others."""
    sections = {f"stages.{stage}": own for stage, own in deployment.stages.items()}
    sections["defaults"] = deployment.defaults
    keys = (f"{name}.{key}" for name, own in sections.items() for key in own.model_fields_set)
    return tuple(sorted(keys))


def _as_named(served: Manifest) -> dict[str, Any]:
    values = served.deployment.model_dump(mode="json")
    defaults = values["defaults"]

    def named(section: str, settings: dict[str, Any]) -> dict[str, Any]:
        if served.named is not None:
            return {key: settings[key] for key in settings if f"{section}.{key}" in served.named}
        if settings is defaults:
            return settings
        return {key: value for key, value in settings.items() if value != defaults[key]}

    stages = {stage: named(f"stages.{stage}", own) for stage, own in values["stages"].items()}
    stages = {stage: own for stage, own in stages.items() if own}
    return values | {"defaults": named("defaults", defaults), "stages": stages}
