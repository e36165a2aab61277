"""A vision transformer, built from weights in the form that timm publishes."""

import torch
from torch import Tensor, nn

from scripts.attacks.resnet import Standardise, Weights

HEAD_WIDTH = 64


class _Tokens(nn.Module):
    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self._kernel, self._bias = (weights[f"patch_embed.proj.{n}"] for n in ("weight", "bias"))
        self._first, self._positions = weights["cls_token"], weights["pos_embed"]

    def forward(self, x: Tensor) -> Tensor:
        patches = nn.functional.conv2d(x, self._kernel, self._bias, len(self._kernel[0, 0]))
        first = self._first.expand(x.shape[0], -1, -1)
        return torch.cat([first, patches.flatten(2).transpose(1, 2)], 1) + self._positions


class _Block(nn.Module):
    def __init__(self, weights: Weights, name: str) -> None:
        super().__init__()
        self.norm1, self.norm2 = (_norm(weights, f"{name}.norm{n}") for n in (1, 2))
        self.qkv, self.proj = (_linear(weights, f"{name}.attn.{n}") for n in ("qkv", "proj"))
        self.fc1, self.fc2 = (_linear(weights, f"{name}.mlp.fc{n}") for n in (1, 2))

    def forward(self, x: Tensor) -> Tensor:
        tokens, width = map(int, x.shape[1:])
        parts = self.qkv(self.norm1(x)).reshape(-1, tokens, 3, width // HEAD_WIDTH, HEAD_WIDTH)
        mixed = nn.functional.scaled_dot_product_attention(*parts.permute(2, 0, 3, 1, 4).unbind())
        x = x + self.proj(mixed.transpose(1, 2).reshape(-1, tokens, width))
        return x + self.fc2(nn.functional.gelu(self.fc1(self.norm2(x))))


class _ClassToken(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x[:, 0]


def vit(weights: Weights) -> nn.Sequential:
    """Pixels in [0, 1] to logits, frozen. The last three layers pick, normalise and classify."""
    depth = sum(key.endswith(".attn.qkv.weight") for key in weights)
    network = nn.Sequential(
        Standardise(), _Tokens(weights), *(_Block(weights, f"blocks.{n}") for n in range(depth)),
        _ClassToken(), _norm(weights, "norm"), _linear(weights, "head"),
    )  # fmt: skip
    return network.eval().requires_grad_(False)


def _linear(weights: Weights, name: str) -> nn.Module:
    outputs, inputs = weights[f"{name}.weight"].shape
    return _filled(nn.Linear(inputs, outputs), weights, name)


def _norm(weights: Weights, name: str) -> nn.Module:
    return _filled(nn.LayerNorm(len(weights[f"{name}.weight"]), 1e-6), weights, name)


def _filled(layer: nn.Module, weights: Weights, name: str) -> nn.Module:
    layer.load_state_dict({part: weights[f"{name}.{part}"] for part in ("weight", "bias")})
    return layer
