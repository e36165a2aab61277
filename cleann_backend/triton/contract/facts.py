"""What a client can learn about a shield from its model's config."""

from typing import Self

from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.images import Preprocess
from cleann_backend.triton.contract.stored import FACTS_KEY, Stored
from cleann_backend.victim.spec import VictimSpec


class Facts(Stored):
    generation: str
    victim: VictimSpec
    preprocess: Preprocess
    mode: str = "enforce"
    drop_in: bool = False
    """NAME has the victim's outputs alone."""
    scores: str | None = None
    """What clients call the victim's scores, if not by the victim's own name."""
    max_batch_size: int = 1
    """What the stages take. A config with no batching does not say."""

    @classmethod
    def of(cls, config: ModelConfig) -> Self | None:
        """None for a model that `cleann export` did not write."""
        if FACTS_KEY not in config.parameters:
            return None
        return cls.read(config.parameters[FACTS_KEY].string_value, f"The model {config.name}")
