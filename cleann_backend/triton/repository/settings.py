"""The settings that an export runs with: those given, over those that it must not forget."""

from collections.abc import Mapping
from typing import Any, Literal

from tritonclient.grpc.model_config_pb2 import ModelConfig, ModelInstanceGroup

from cleann_backend.settings import read_settings
from cleann_backend.triton.contract.stored import Hardware
from cleann_backend.triton.deployment import Deployment

VICTIM_STAGES = ("victim_front", "victim_back")


def kept(served: Deployment | None, options: Mapping[str, Any]) -> Deployment:
    """The served settings with `options` over them. Watching has to be asked for each time."""
    values = served.model_dump(mode="json", exclude={"mode"}) if served else {}
    given = {key: value for key, value in options.items() if value is not None}
    if served and given.get("engine", served.engine) != served.engine:
        del values["overlay"], values["board"], values["on_board_error"]
        for stage in (values["defaults"], *values["stages"].values()):
            del stage["device"]
    return read_settings(None, Deployment, values | given)


def hardware_of(config: ModelConfig) -> Hardware:
    """What a model's own config says that it runs on."""
    groups = [group for group in config.instance_group if not group.passive]
    kinds = {group.kind for group in groups}
    on_gpu = (
        ModelInstanceGroup.KIND_GPU in kinds
        or any(group.gpus for group in groups)
        or "tensorrt" in config.platform + config.backend
    )
    count = sum(max(group.count, 1) * max(len(group.gpus), 1) for group in groups)
    device: Literal["CPU"] | None = "CPU" if kinds == {ModelInstanceGroup.KIND_CPU} else None
    return Hardware(instances=max(count, 1), device="GPU" if on_gpu else device)


def with_instances(deployment: Deployment, old: Hardware | None) -> Deployment:
    """The victim gets as many instances as it had, unless the settings give it a number."""
    if old is None or old.instances == 1:
        return deployment
    stages = dict(deployment.stages)
    for stage in VICTIM_STAGES:
        if "instances" not in (own := deployment.settings(stage)).model_fields_set:
            stages[stage] = own.model_copy(update={"instances": min(old.instances, 256)})
    return deployment.model_copy(update={"stages": stages})
