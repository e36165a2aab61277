"""Two small vision transformers as ONNX graphs, written from their published weights without torch.

Each takes one image, so that no input's embedding can depend on another's.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from cleann_backend.analysis.imaging.resizing import resizing_weights
from cleann_backend.arrays import Array, Arrays
from cleann_backend.victim.writer import Writer
from cleann_backend.witness.colours import STEM

_LAYERS, _HEADS, _WIDTH = 12, 6, 384


class _Affine(NamedTuple):
    weight: Array
    bias: Array

    def times(self, gain: Array) -> "_Affine":
        return _Affine(self.weight * gain[..., None], self.bias * gain)


class _Layer(NamedTuple):
    before_attention: _Affine
    query: _Affine
    key: _Affine
    value: _Affine
    attended: _Affine
    before_perceptron: _Affine
    hidden: _Affine
    perceived: _Affine


class _Transformer(Writer, ABC):
    patch: ClassVar[int]
    """Each square of this side becomes a token."""

    def __init__(self, weights: Arrays, size: Array) -> None:
        """`size` is the image's height and width, each a multiple of `patch`."""
        super().__init__(STEM)
        self._weights, self._grid = weights, (size // self.patch).tolist()

    @abstractmethod
    def _layer(self, number: int) -> _Layer: ...

    def _affine(self, name: str) -> _Affine:
        return _Affine(self._weights[f"{name}.weight"], self._weights[f"{name}.bias"])

    def _tokens(self, image: str, projection: str, first: str, positions: str, norm: str) -> str:
        """The class token and then the patches', after the last layer. The rest name weights."""
        maps = self.add("Conv", image, *self._affine(projection), strides=[self.patch] * 2)
        patches = self.add("Transpose", self.reshaped(maps, _WIDTH, -1), perm=[1, 0])
        tokens = self.add("Concat", self._weights[first][0], patches, axis=0)
        tokens = self.add("Add", tokens, self._resized(self._weights[positions][0]))
        for layer in map(self._layer, range(_LAYERS)):
            tokens = self.add("Add", tokens, self._attend(tokens, layer))
            hidden = self._linear(self._normalise(tokens, layer.before_perceptron), layer.hidden)
            tokens = self.add(
                "Add", tokens, self._linear(self.add("Gelu", hidden), layer.perceived)
            )
        return self._normalise(tokens, self._affine(norm))

    def _resized(self, positions: Array) -> Array:
        """They were learned on a larger grid. We antialias them, as transformers does not."""
        first, rest = np.vsplit(positions, [1])
        side = round(np.sqrt(len(rest)))
        down, across = (resizing_weights(side, side, cells) for cells in self._grid)
        resized = down.T @ rest.T.reshape(_WIDTH, side, side) @ across
        return np.vstack([first, resized.reshape(_WIDTH, -1).T])

    def _attend(self, tokens: str, layer: _Layer) -> str:
        tokens, width = self._normalise(tokens, layer.before_attention), _WIDTH // _HEADS

        def heads(part: _Affine, axes: list[int]) -> str:
            rows = self.reshaped(self._linear(tokens, part), -1, _HEADS, width)
            return self.add("Transpose", rows, perm=axes)

        queries = heads(layer.query.times(np.array(width**-0.5, np.float32)), [1, 0, 2])
        matches = self.add("MatMul", queries, heads(layer.key, [1, 2, 0]))
        mixed = self.add("MatMul", self.add("Softmax", matches), heads(layer.value, [1, 0, 2]))
        rows = self.reshaped(self.add("Transpose", mixed, perm=[1, 0, 2]), -1, _WIDTH)
        return self._linear(rows, layer.attended)

    def _linear(self, rows: str, affine: _Affine) -> str:
        return self.add("Add", self.add("MatMul", rows, affine.weight.T), affine.bias)

    def _normalise(self, tokens: str, affine: _Affine) -> str:
        return self.add("LayerNormalization", tokens, *affine, epsilon=1e-6)


class DinoV2(_Transformer):
    patch = 14

    def embed(self, image: str) -> str:
        """The class token beside the mean of the patches' tokens, each at unit length."""
        names = "patch_embeddings.projection", "cls_token", "position_embeddings"
        projection, first, positions = (f"embeddings.{name}" for name in names)
        tokens = self._tokens(image, projection, first, positions, "layernorm")
        is_patch = np.arange(1 + np.prod(self._grid)) > 0
        both = self.add("MatMul", np.array([~is_patch, is_patch], np.float32), tokens)
        return self.reshaped(self.add("LpNormalization", both, axis=1, p=2), 1, 2 * _WIDTH)

    def _layer(self, number: int) -> _Layer:
        def part(name: str) -> _Affine:
            return self._affine(f"encoder.layer.{number}.{name}")

        gains = [self._weights[f"encoder.layer.{number}.layer_scale{n}.lambda1"] for n in (1, 2)]
        return _Layer(
            part("norm1"),
            part("attention.attention.query"),
            part("attention.attention.key"),
            part("attention.attention.value"),
            part("attention.output.dense").times(gains[0]),
            part("norm2"),
            part("mlp.fc1"),
            part("mlp.fc2").times(gains[1]),
        )


class ViT(_Transformer):
    patch = 16

    def classify(self, image: str) -> str:
        """The logits of ImageNet's classes."""
        tokens = self._tokens(image, "patch_embed.proj", "cls_token", "pos_embed", "norm")
        first = self.add("Gather", tokens, np.zeros(1, np.int64))
        return self._linear(first, self._affine("head"))

    def _layer(self, number: int) -> _Layer:
        def part(name: str) -> _Affine:
            return self._affine(f"blocks.{number}.{name}")

        query, key, value = map(_Affine, *(np.split(each, 3) for each in part("attn.qkv")))
        return _Layer(
            part("norm1"),
            query,
            key,
            value,
            part("attn.proj"),
            part("norm2"),
            part("mlp.fc1"),
            part("mlp.fc2"),
        )
