"""Gathers all that the witness reads of an image."""

import numpy as np

from cleann_backend.analysis.detectors import Witness
from cleann_backend.arrays import Array
from cleann_backend.engines import Operator
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.runtime import Runtime
from cleann_backend.stages.second_model import in_order
from cleann_backend.witness import WitnessEncoder


def hearing(
    blueprint: Blueprint, encoder: WitnessEncoder, witness: Witness, runtime: Runtime
) -> Operator:
    """From planes to the embedding, and after it the logits of each classifier that has a say."""
    size = blueprint.victim.spec.image_shape[1:]
    embed = encoder.embedder(size, runtime.engine, runtime.threads, runtime.providers)
    if not witness.trust.size:
        return embed
    second = [blueprint.second_model.listener(size, runtime)] if blueprint.second_model else []

    def hear(planes: Array) -> Array:
        embeddings = embed(planes)
        own = [in_order(embeddings, witness.columns)] if witness.columns.size else []
        return np.hstack([embeddings, *own, *(listen(planes) for listen in second)])

    return hear
