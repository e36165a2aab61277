"""The small victims' networks, narrow enough to train afresh on one core."""

import torch
from torch import Tensor, nn


def _convolution(inputs: int, outputs: int, stride: int = 1, side: int = 3) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, side, stride, side // 2, bias=False), nn.BatchNorm2d(outputs)
    )


def _layer(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    return nn.Sequential(_convolution(inputs, outputs, stride), nn.ReLU())


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.body = nn.Sequential(_layer(inputs, outputs, stride), _convolution(outputs, outputs))
        self.shortcut = nn.Identity() if stride == 1 else _convolution(inputs, outputs, stride, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.body(x) + self.shortcut(x)).relu()


def plain(shape: tuple[int, ...], classes: int) -> nn.Sequential:
    """Five convolutions, three poolings and two dense layers."""
    height, width, channels = shape
    return nn.Sequential(
        _layer(channels, 16), nn.MaxPool2d(2),
        _layer(16, 32), _layer(32, 32), nn.MaxPool2d(2),
        _layer(32, 64), _layer(64, 64), nn.MaxPool2d(2),
        nn.Flatten(), nn.Dropout(0.3),
        nn.Linear(64 * (height // 8) * (width // 8), 256), nn.ReLU(),
        nn.Linear(256, classes),
    )  # fmt: skip


def residual(shape: tuple[int, ...], classes: int) -> nn.Sequential:
    """ResNet-8, which ends in global average pooling."""
    return nn.Sequential(
        _layer(shape[2], 32, stride=2),
        _Block(32, 32, 1), _Block(32, 64, 2), _Block(64, 128, 2),
        nn.AdaptiveAvgPool2d(1), nn.Flatten(),
        nn.Linear(128, classes),
    )  # fmt: skip


class _Tokens(nn.Module):
    """A map's cells as a sequence, each with a learned position."""

    def __init__(self, count: int, width: int) -> None:
        super().__init__()
        self.positions = nn.Parameter(0.2 * torch.randn(count, width))

    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(2).transpose(1, 2) + self.positions


class _Attention(nn.Module):
    """One transformer block, which normalises before each branch."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.parts = (3, heads, width // heads)
        self.project = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.merge = nn.Linear(width, width)
        self.dense = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.ReLU(), nn.Linear(2 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        parts = self.project(x).reshape(-1, x.shape[1], *self.parts)
        query, key, value = parts.permute(2, 0, 3, 1, 4).unbind()
        attended = nn.functional.scaled_dot_product_attention(query, key, value)
        x = x + self.merge(attended.transpose(1, 2).flatten(2))
        return x + self.dense(x)


class _MeanToken(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.mean(1)


def transformer(shape: tuple[int, ...], classes: int) -> nn.Sequential:
    """A vision transformer of three blocks, on overlapping patches of 8x8 pixels."""
    height, width, channels = shape
    rows, columns = (height - 2) // 6 + 1, (width - 2) // 6 + 1
    return nn.Sequential(
        nn.Conv2d(channels, 64, 8, 6, 3, bias=False), nn.BatchNorm2d(64),
        _Tokens(rows * columns, 64),
        _Attention(64, 2), _Attention(64, 2), _Attention(64, 2),
        nn.LayerNorm(64), _MeanToken(),
        nn.Linear(64, classes),
    )  # fmt: skip


NETWORKS = {"plain": plain, "residual": residual, "transformer": transformer}
