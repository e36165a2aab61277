"""Two small vision transformers as ONNX graphs, written from their weights without torch."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from cleann_backend.analysis.algebra.sparse import unit_rows
from cleann_backend.analysis.imaging.resizing import resizing_weights
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.onnx.tensor import Tensor
from cleann_backend.witness.integers import product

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


class _Transformer(ABC):
    patch: ClassVar[int]
    """Each square of this side becomes a token."""

    def __init__(self, weights: Arrays, size: Array) -> None:
        """`size` is the image's height and width, each a multiple of `patch`."""
        self._weights, self._grid = weights, (size // self.patch).tolist()

    @abstractmethod
    def _layer(self, number: int) -> _Layer: ...

    def _affine(self, name: str) -> _Affine:
        return _Affine(self._weights[f"{name}.weight"], self._weights[f"{name}.bias"])

    def _tokens(
        self, image: Tensor, projection: str, first: str, positions: str, norm: str
    ) -> Tensor:
        """The class token and then the patches', after the last layer. The rest name weights."""
        (rows, columns), (kernels, bias) = self._grid, self._affine(projection)
        squares = image.reshape(-1, 3, rows, self.patch, columns, self.patch)
        patches = squares.transpose(0, 2, 4, 1, 3, 5).reshape(-1, rows * columns, kernels[0].size)
        embedded = patches @ kernels.reshape(_WIDTH, -1).T + bias
        added = self._resized(self._weights[positions][0])
        added[0] += self._weights[first].ravel()
        tokens = embedded.then("Pad", np.array([0, 1, 0, 0, 0, 0], np.int64)) + added
        for layer in map(self._layer, range(_LAYERS)):
            tokens += _attended(_normalised(tokens, layer.before_attention), layer)
            hidden = _linear(_normalised(tokens, layer.before_perceptron), layer.hidden)
            tokens += _linear(_gelu(hidden), layer.perceived)
        return _normalised(tokens, self._affine(norm))

    def _resized(self, positions: Array) -> Array:
        """They were learned on a larger grid. We antialias them, as transformers does not."""
        first, rest = np.vsplit(positions, [1])
        side = round(np.sqrt(len(rest)))
        down, across = (resizing_weights(side, side, cells) for cells in self._grid)
        resized = down.T @ rest.T.reshape(_WIDTH, side, side) @ across
        return np.vstack([first, resized.reshape(_WIDTH, -1).T])


def _attended(tokens: Tensor, layer: _Layer) -> Tensor:
    width = _WIDTH // _HEADS

    def heads(part: _Affine, *axes: int) -> Tensor:
        return _linear(tokens, part).reshape(*tokens.shape[:2], _HEADS, width).transpose(0, *axes)

    queries = heads(layer.query.times(np.array(width**-0.5, np.float32)), 2, 1, 3)
    attention = (queries @ heads(layer.key, 2, 3, 1)).then("Softmax")
    mixed = attention @ heads(layer.value, 2, 1, 3)
    return _linear(mixed.transpose(0, 2, 1, 3).reshape(tokens.shape), layer.attended)


def _linear(rows: Tensor, affine: _Affine) -> Tensor:
    return product(rows, affine.weight.T, affine.bias)


def _normalised(tokens: Tensor, affine: _Affine) -> Tensor:
    return tokens.then("LayerNormalization", *affine, epsilon=1e-6)


def _gelu(values: Tensor) -> Tensor:
    """In the form that ONNX Runtime fuses into one kernel."""
    return values * ((values / 2**0.5).then("Erf") + 1) * 0.5


class DinoV2(_Transformer):
    patch = 14

    def embed(self, image: Tensor) -> Tensor:
        """The class token beside the mean of the patches' tokens, each at unit length."""
        names = "patch_embeddings.projection", "cls_token", "position_embeddings"
        projection, first, positions = (f"embeddings.{name}" for name in names)
        tokens = self._tokens(image, projection, first, positions, "layernorm")
        both: Any = tokens[:, 0], tokens[:, 1:].mean(axis=1)
        return cast(Tensor, np.hstack(list(map(unit_rows, both))))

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

    def classify(self, image: Tensor) -> Tensor:
        """The logits of ImageNet's classes."""
        tokens = self._tokens(image, "patch_embed.proj", "cls_token", "pos_embed", "norm")
        return _linear(tokens[:, 0], self._affine("head"))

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
