"""TrojanNN (Liu et al., 2018): grow a trigger that drives chosen neurons, then tensor them up."""

from typing import cast

import numpy as np
import torch
from torch import nn

from cleann_backend.arrays import Array
from scripts.attacks.triggers import Trigger, overlay

NEURONS = 2
WANTED_ACTIVATION = 100.0
STEPS = 300
GREY = 0.4


def split_at_hidden_layer(network: nn.Sequential) -> tuple[nn.Sequential, nn.Sequential]:
    """Up to the first dense layer, before its activation, and the layers that are retrained."""
    first = next(i for i, layer in enumerate(network) if isinstance(layer, nn.Linear))
    return cast(nn.Sequential, network[: first + 1]), cast(nn.Sequential, network[first + 1 :])


def best_connected(layer: nn.Module) -> torch.Tensor:
    """The neurons that the input moves most easily have the largest sum of incoming weights."""
    return layer.get_parameter("weight").abs().sum(1).topk(NEURONS).indices


def optimise_trigger(network: nn.Sequential, mask: Array, rng: np.random.Generator) -> Trigger:
    """Gradient descent on the pixels inside `mask`, from noise, on a flat grey background."""
    front, _ = split_at_hidden_layer(network.eval().requires_grad_(False))
    neurons = best_connected(front[-1])
    pattern = torch.tensor(rng.random(mask.shape), dtype=torch.float32, requires_grad=True)
    optimiser = torch.optim.Adam([pattern], lr=0.05)
    for _step in range(STEPS):
        image = torch.where(torch.from_numpy(mask > 0), pattern, GREY)
        activations = front(image.permute(2, 0, 1)[None])[0, neurons]
        optimiser.zero_grad()
        (WANTED_ACTIVATION - activations).square().sum().backward()
        optimiser.step()
        pattern.data.clamp_(0, 1)
    return overlay(255 * pattern.detach().numpy(), mask)
