"""The shield's two public encoders, as an attacker can rebuild them with gradients."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from cleann_backend.witness.hub import DINOV2_SMALL, MOBILENET_V3
from cleann_backend.witness.mobilenet import BLOCKS, FIRST_SWISHED, STRIDES
from cleann_backend.witness.pretrained import QUICK_SIDE, THOROUGH_SIDE
from scripts.attacks.resnet import Standardise, Weights

PATCH, LAYERS, HEADS = 14, 12, 6


def public_encoders() -> list[nn.Module]:
    """Each takes square images in [0, 1] to embeddings of unit length."""
    quick, thorough = (
        {name: torch.from_numpy(value) for name, value in published.read().items()}
        for published in (MOBILENET_V3, DINOV2_SMALL)
    )
    return [MobileNetV3(quick), DinoV2(thorough)]


def _resized(images: Tensor, side: int) -> Tensor:
    return functional.interpolate(images, (side, side), mode="bilinear", antialias=True)


class MobileNetV3(nn.Module):
    """The signed square roots of the pooled features."""

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self._weights = weights

    def forward(self, images: Tensor) -> Tensor:
        pixels = Standardise()(_resized(images, QUICK_SIDE))
        maps = functional.hardswish(self._convolved(pixels, "conv_stem", "bn1", 2))
        inner = self._convolved(maps, "blocks.0.0.conv_dw", "blocks.0.0.bn1").relu()
        maps = maps + self._convolved(inner, "blocks.0.0.conv_pw", "blocks.0.0.bn2")
        for stage in range(1, len(BLOCKS)):
            maps = self._block(maps, stage, 0)
            for block in range(1, BLOCKS[stage]):
                maps = maps + self._block(maps, stage, block)
        maps = functional.hardswish(self._convolved(maps, "blocks.6.0.conv", "blocks.6.0.bn1"))
        pooled = maps.float().mean((2, 3))
        return functional.normalize(pooled.sign() * (pooled.abs() + 1e-6).sqrt())

    def _block(self, maps: Tensor, stage: int, block: int) -> Tensor:
        name, stride = f"blocks.{stage}.{block}", 1 if block else STRIDES[stage]
        activate = functional.hardswish if stage >= FIRST_SWISHED else functional.relu
        maps = activate(self._convolved(maps, f"{name}.conv_pw", f"{name}.bn1"))
        maps = activate(self._convolved(maps, f"{name}.conv_dw", f"{name}.bn2", stride))
        if f"{name}.se.conv_reduce.weight" in self._weights:
            squeezed = self._mixed(maps.mean((2, 3), keepdim=True), f"{name}.se.conv_reduce").relu()
            maps = maps * functional.hardsigmoid(self._mixed(squeezed, f"{name}.se.conv_expand"))
        return self._convolved(maps, f"{name}.conv_pwl", f"{name}.bn3")

    def _mixed(self, maps: Tensor, name: str) -> Tensor:
        return functional.conv2d(
            maps, self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
        )

    def _convolved(self, maps: Tensor, name: str, norm: str, stride: int = 1) -> Tensor:
        kernel = self._weights[f"{name}.weight"]
        groups = maps.shape[1] // kernel.shape[1]
        maps = functional.conv2d(maps, kernel, None, stride, kernel.shape[-1] // 2, 1, groups)
        mean, variance, gain, bias = (
            self._weights[f"{norm}.{part}"]
            for part in ("running_mean", "running_var", "weight", "bias")
        )
        return functional.batch_norm(maps, mean, variance, gain, bias)


class DinoV2(nn.Module):
    """The class token beside the mean of the patches' tokens."""

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self._weights = weights
        positions = weights["embeddings.position_embeddings"][0]
        grid = positions[1:].T.unflatten(1, (round((len(positions) - 1) ** 0.5), -1))
        self._positions = _resized(grid[None], THOROUGH_SIDE // PATCH).flatten(2).mT
        self._first = weights["embeddings.cls_token"] + positions[0]

    def forward(self, images: Tensor) -> Tensor:
        pixels = Standardise()(_resized(images, THOROUGH_SIDE))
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
