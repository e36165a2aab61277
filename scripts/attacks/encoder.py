"""The shield's two public encoders, as an attacker can rebuild them with gradients."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from cleann_backend.witness.hub import DINOV2_SMALL, RESNET_18
from scripts.attacks.resnet import Standardise, Weights, resnet

RESNET_SIDE, DINO_SIDE = 96, 112
PATCH, LAYERS, HEADS = 14, 12, 6


def public_encoders() -> list[nn.Module]:
    """Each takes square images in [0, 1] to embeddings of unit length."""
    quick, thorough = (
        {name: torch.from_numpy(value) for name, value in published.read().items()}
        for published in (RESNET_18, DINOV2_SMALL)
    )
    return [ResNet18(quick), DinoV2(thorough)]


def _resized(images: Tensor, side: int) -> Tensor:
    return functional.interpolate(images, (side, side), mode="bilinear", antialias=True)


class ResNet18(nn.Module):
    """The square roots of the pooled features."""

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.body = resnet(weights)[:-1]

    def forward(self, images: Tensor) -> Tensor:
        pooled = self.body(_resized(images, RESNET_SIDE)).float()
        return functional.normalize((pooled + 1e-6).sqrt())


class DinoV2(nn.Module):
    """The class token beside the mean of the patches' tokens."""

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self._weights = weights
        positions = weights["embeddings.position_embeddings"][0]
        grid = positions[1:].T.unflatten(1, (round((len(positions) - 1) ** 0.5), -1))
        self._positions = _resized(grid[None], DINO_SIDE // PATCH).flatten(2).mT
        self._first = weights["embeddings.cls_token"] + positions[0]

    def forward(self, images: Tensor) -> Tensor:
        pixels = Standardise()(_resized(images, DINO_SIDE))
        kernel, bias = self._pair("embeddings.patch_embeddings.projection")
        patches = functional.conv2d(pixels, kernel, bias, PATCH).flatten(2).mT + self._positions
        tokens = torch.cat([self._first.expand(len(images), -1, -1), patches], 1)
        for layer in range(LAYERS):
            tokens = self._layer(tokens, f"encoder.layer.{layer}")
        tokens = self._normalised(tokens, "layernorm")
        both = torch.stack([tokens[:, 0], tokens[:, 1:].mean(1)], 1)
        return functional.normalize(functional.normalize(both, dim=2).flatten(1))

    def _layer(self, tokens: Tensor, name: str) -> Tensor:
        rows, attention = self._normalised(tokens, f"{name}.norm1"), f"{name}.attention"
        query, key, value = (
            self._linear(rows, f"{attention}.attention.{part}").unflatten(2, (HEADS, -1))
            for part in ("query", "key", "value")
        )
        mixed = functional.scaled_dot_product_attention(
            query.transpose(1, 2), key.transpose(1, 2), value.transpose(1, 2)
        )
        attended = self._linear(mixed.transpose(1, 2).flatten(2), f"{attention}.output.dense")
        tokens = tokens + self._weights[f"{name}.layer_scale1.lambda1"] * attended
        hidden = self._linear(self._normalised(tokens, f"{name}.norm2"), f"{name}.mlp.fc1")
        perceived = self._linear(functional.gelu(hidden), f"{name}.mlp.fc2")
        return tokens + self._weights[f"{name}.layer_scale2.lambda1"] * perceived

    def _linear(self, rows: Tensor, name: str) -> Tensor:
        return functional.linear(rows, *self._pair(name))

    def _normalised(self, tokens: Tensor, name: str) -> Tensor:
        return functional.layer_norm(tokens, tokens.shape[-1:], *self._pair(name), eps=1e-6)

    def _pair(self, name: str) -> tuple[Tensor, Tensor]:
        return self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
