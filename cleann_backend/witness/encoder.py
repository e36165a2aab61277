"""An encoder for photographs: a pretrained network's pooled features."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cleann_backend.analysis.algebra.sparse import signed_roots, unit_rows
from cleann_backend.analysis.imaging.resizing import resizer
from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import Engine, Operator
from cleann_backend.engines.providers import Providers, is_on_a_device
from cleann_backend.victim.network import Network


@dataclass(frozen=True)
class OnnxEncoder:
    shrinkage: ClassVar[float] = 3.5
    """It learns from fewer copies than a dictionary, and its weak directions are noise."""

    name: str
    model: bytes
    """ONNX, from float32 [n, channels, *size] on the victim's own scale to features."""
    window: Array
    size: Array
    """The height and width that are looked at, and what they are resized to."""
    roots: bool = True
    """Whether to take square roots, which tame the heavy tails of rectified features."""
    has_short_weights: bool = False
    """They are int8, in which a CPU multiplies far faster. A graph widens them."""

    def embedder(
        self,
        shape: tuple[int, ...],
        engine: Engine,
        threads: int | None,
        providers: Providers | None = None,
    ) -> Operator:
        """From planes of this height and width to their embeddings."""
        resize, model = resizer(shape, self.window, self.size, engine), self.model
        if self.has_short_weights and not (engine.fuses or is_on_a_device(providers)):
            from cleann_backend.witness.integers import in_integers

            model = in_integers(model)
        encode = Network(model, threads, providers)

        def embed(planes: Array) -> Array:
            features = pooled(encode(resize(planes)))
            return unit_rows(signed_roots(features) if self.roots else features)

        return embed


def pooled(features: Array) -> Array:
    """float32 rows from maps [n, channels, height, width], tokens [n, tokens, width] or rows."""
    features = features.astype(np.float32, copy=False)
    if features.ndim == 3 and min(features.shape[1:]) > 1:
        # A transformer's first token sums the image up, where it has such a token.
        return np.hstack([features[:, 0], features.mean(axis=1)])
    if features.ndim == 4:
        channels_last = features.shape[1] == features.shape[2] != features.shape[3]
        return features.mean(axis=(1, 2) if channels_last else (2, 3))
    return features.reshape(len(features), -1)
