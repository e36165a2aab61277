"""A ResNet of any depth, built from weights in the form that timm and torchvision publish."""

import re
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_weights

from cleann_backend.errors import InputError

Weights = dict[str, Tensor]


class Standardise(nn.Module):
    """By ImageNet's mean and deviation. A grey image becomes a colour one."""

    def forward(self, x: Tensor) -> Tensor:
        mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
        return (x - mean[:, None, None]) / deviation[:, None, None]


class _Block(nn.Module):
    def __init__(self, weights: Weights, name: str) -> None:
        super().__init__()
        stride = 2 if name.endswith(".0") and name != "layer1.0" else 1
        # The stride goes on the first 3x3 convolution, which in a bottleneck is the second.
        depth, strided = (3, 2) if f"{name}.conv3.weight" in weights else (2, 1)
        self.body = nn.Sequential()
        for n in range(1, depth + 1):
            step = stride if n == strided else 1
            self.body.append(_convolution(weights, f"{name}.conv{n}", f"{name}.bn{n}", step))
            self.body.append(nn.ReLU(inplace=True) if n < depth else nn.Identity())
        self.shortcut: nn.Module = nn.Identity()
        if f"{name}.downsample.0.weight" in weights:
            shortcut = f"{name}.downsample"
            self.shortcut = _convolution(weights, f"{shortcut}.0", f"{shortcut}.1", stride)

    def forward(self, x: Tensor) -> Tensor:
        return (self.body(x) + self.shortcut(x)).relu()


def read_resnet(path: Path) -> nn.Sequential:
    try:
        return resnet(load_file(path))
    except (SafetensorError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a ResNet in safetensors form: {error}") from error


def resnet(weights: Weights) -> nn.Sequential:
    """Pixels in [0, 1] to logits, frozen. The last three layers pool, flatten and classify."""
    blocks = {found[0] for key in weights if (found := re.match(r"layer\d\.\d+", key))}
    classes, features = weights["fc.weight"].shape
    head = nn.Linear(features, classes)
    head.load_state_dict({"weight": weights["fc.weight"], "bias": weights["fc.bias"]})
    network = nn.Sequential(
        Standardise(), _convolution(weights, "conv1", "bn1", 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1),
        *(_Block(weights, name) for name in sorted(blocks, key=lambda b: (b[5], int(b[7:])))),
        nn.AdaptiveAvgPool2d(1), nn.Flatten(), head,
    )  # fmt: skip
    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    return network.eval().requires_grad_(False)


def _convolution(weights: Weights, name: str, norm: str, stride: int) -> nn.Conv2d:
    """With its batch normalisation folded in, which small batches would only unsettle."""
    kernel = weights[f"{name}.weight"]
    outputs, inputs, side, _ = kernel.shape
    mean, variance, gain, bias = (
        weights[f"{norm}.{part}"] for part in ("running_mean", "running_var", "weight", "bias")
    )
    layer = nn.Conv2d(inputs, outputs, side, stride, side // 2, device="meta")
    layer.weight, layer.bias = fuse_conv_bn_weights(kernel, None, mean, variance, 1e-5, gain, bias)
    return layer
