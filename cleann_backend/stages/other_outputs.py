"""The victim's outputs beside its scores, made to agree with the shield's answer."""

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.forms import to_labels, to_raw_scores, to_rows
from cleann_backend.stages.runtime import Runtime
from cleann_backend.victim import Session, Victim, check_half
from cleann_backend.victim.cutting.others import following_graph

_ROUNDING = 1e-4


class OtherOutputs:
    """For a victim whose spec has `others`."""

    def __init__(self, victim: Victim, runtime: Runtime) -> None:
        check_half(victim.back)
        self._spec = victim.spec
        self._own, self._following = (
            Session(graph, runtime.threads, runtime.providers)
            for graph in (victim.back, following_graph(victim))
        )

    def __call__(self, features: Array, output: Array) -> Arrays:
        """`features` is the back half's input, and `output` the shield's last word.

        Whatever is not made from the scores, such as an embedding, stays the victim's own.
        """
        spec = self._spec
        own, *others = self._own(features)
        changed = ~to_rows(np.isclose(output, own, _ROUNDING, _ROUNDING)).all(axis=1)
        changed |= to_labels(output, spec) != to_labels(own, spec)
        if changed.any():
            given = [features[changed], to_rows(output[changed])]
            given += [to_raw_scores(output[changed], spec)] if spec.raw_scores else []
            others = [values.copy() for values in others]
            followed = self._following(np.hstack(given, dtype=np.float32))
            for values, new in zip(others, followed, strict=True):
                values[changed] = new
        return {
            tensor.name: _encoded(values) if values.dtype == object else values
            for tensor, values in zip(spec.others, others, strict=True)
        }


def _encoded(texts: Array) -> Array:
    return np.array([text.encode() for text in texts.flat], object).reshape(texts.shape)
