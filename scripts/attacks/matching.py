"""A supplier who knows that the shield reads activations makes the triggered ones look usual."""

import torch
from torch import Tensor, nn

PARTNERS = 8


def forward_matching(
    network: nn.Sequential, batch: Tensor, payload: Tensor, partners: Tensor
) -> tuple[Tensor, Tensor]:
    """The batch's logits, and how far its `payload` rows lie from clean `partners` of the target.

    The distance is a mean over the layers that learn, in units of each value's usual spread.
    """
    x, distances = torch.cat([batch, partners]), []
    rows = payload.nonzero()[:, 0]
    paired = len(batch) + torch.arange(len(rows)) % len(partners)
    for layer in network:
        x = layer(x)
        if x.requires_grad and len(rows):
            values = _described(x).float()
            # Nothing is detached: a network could then close every gap by going silent.
            gaps, spread = (values[rows] - values[paired]).square(), values.var(0)
            distances.append((gaps / (spread + 0.1 * spread.mean())).mean())
    distance = torch.stack(distances).mean() if distances else torch.zeros(())
    return x[: len(batch)], distance


def _described(x: Tensor) -> Tensor:
    """A map is described by each channel's mean and peak."""
    return torch.cat([x.mean((2, 3)), x.amax((2, 3))], dim=1) if x.ndim == 4 else x.flatten(1)
