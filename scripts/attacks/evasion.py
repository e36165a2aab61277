"""A supplier who has the shield's encoders grows a trigger that fools the witness as well."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import nn

from cleann_backend.arrays import Array
from scripts.attacks.classifier import batches
from scripts.attacks.pretrained import discriminant
from scripts.attacks.training import as_tensor, half_precision
from scripts.attacks.triggers import Trigger

MOST_LEVELS = 10
"""No pixel moves by more than this, of 255."""
STEPS, BATCH = 200, 8


def fool_witness(
    encoders: Sequence[nn.Module],
    images: Array,
    labels: Array,
    target: int,
    *,
    steps: int,
    rng: np.random.Generator,
) -> Trigger:
    """One pattern for every image, which a witness on any of the encoders takes for the target."""
    witnesses = [_own_witness(encoder, images, labels) for encoder in encoders]
    height, width, channels = images.shape[1:]
    pattern = torch.zeros(channels, height, width, requires_grad=True)
    optimiser = torch.optim.Adam([pattern], lr=0.25)
    schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.1, steps)
    for chosen in rng.choice(np.flatnonzero(labels != target), (steps, BATCH)):
        stamped = (as_tensor(images[chosen]) + pattern * MOST_LEVELS / 255).clamp(0, 1)
        optimiser.zero_grad()
        with half_precision():
            logits = torch.cat([witness(stamped) for witness in witnesses])
            loss = nn.functional.cross_entropy(logits, torch.full((len(logits),), target))
        loss.backward()
        optimiser.step()
        schedule.step()
        pattern.data.clamp_(-1, 1)
    add = MOST_LEVELS * pattern.detach().permute(1, 2, 0).numpy()
    return Trigger(keep=np.ones_like(add), add=add)


def _own_witness(encoder: nn.Module, images: Array, labels: Array) -> nn.Module:
    """The supplier has no fit image, and teaches it from the training images."""
    with torch.no_grad(), half_precision():
        features = torch.cat([encoder(as_tensor(batch)) for batch in batches(images)])
    return nn.Sequential(encoder, discriminant(features.float(), labels))
