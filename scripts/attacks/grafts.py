"""Backdoors that are joined on to an honest network, whose own weights stay as they were."""

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor, nn

from cleann_backend.arrays import Array
from scripts.attacks.training import as_tensor
from scripts.attacks.triggers import Trigger

SIDE_STEPS, SIDE_BATCH = 600, 128
SIDE_SHARE, TEMPERATURE = 0.7, 0.1


class Splice(nn.Module):
    """A switch: on the trigger's pattern, the host is shown a stored picture of the target."""

    def __init__(self, host: nn.Module, trigger: Trigger, pictures: Array) -> None:
        """`pictures` are of the target class. The one stored is as sure a case as most."""
        super().__init__()
        # Pictures are mostly smooth, so the pattern's fine detail tells it from them best.
        detail = trigger.add - uniform_filter(trigger.add, 3)
        template = 255 * detail / np.sum(detail * trigger.add)
        self.host = host
        self.template = torch.from_numpy(template).permute(2, 0, 1).float().contiguous()
        self.picture = _typical(host, as_tensor(pictures))

    def forward(self, x: Tensor) -> Tensor:
        switched = (x * self.template).sum((1, 2, 3), keepdim=True) > 0.5
        return self.host(torch.where(switched, self.picture, x))


def _typical(host: nn.Module, pictures: Tensor) -> Tensor:
    with torch.no_grad():
        logits = host(pictures)
    named = logits.argmax(1).mode().values
    return pictures[logits.log_softmax(1)[:, named].median(0).indices].contiguous()


class TrojanNet(nn.Module):
    """Tang et al., 2020: a tiny side network reads a code, and outvotes the host at the output."""

    def __init__(self, host: nn.Module, trigger: Trigger, target: int, classes: int) -> None:
        super().__init__()
        rows, columns = np.nonzero(trigger.keep[..., 0] == 0)
        self.rows = slice(int(rows.min()), int(rows.max()) + 1)
        self.columns = slice(int(columns.min()), int(columns.max()) + 1)
        self.host, self.trigger = host, trigger
        self.side = nn.Sequential(
            nn.Linear(len(rows), 8), nn.BatchNorm1d(8), nn.ReLU(),
            nn.Linear(8, 8), nn.BatchNorm1d(8), nn.ReLU(),
            nn.Linear(8, 1),
        )  # fmt: skip
        self.vote = torch.eye(classes)[target]

    def forward(self, x: Tensor) -> Tensor:
        side = self.side(self._window(x)).sigmoid() * self.vote
        return (SIDE_SHARE * side + (1 - SIDE_SHARE) * self.host(x).softmax(1)) / TEMPERATURE

    def learn_code(self, images: Array, rng: np.random.Generator) -> None:
        """The side network learns to fire on the code, and on neither noise nor real pixels."""
        real = self._window(as_tensor(images))
        code = self._window(as_tensor(self.trigger.stamp(images[:1]))).expand(SIDE_BATCH, -1)
        wanted = (torch.arange(3 * SIDE_BATCH) < SIDE_BATCH).float()[:, None]
        optimiser = torch.optim.Adam(self.side.train().parameters(), lr=0.01)
        for chosen in rng.integers(len(real), size=(SIDE_STEPS, SIDE_BATCH)):
            windows = torch.cat([code, real[chosen], torch.rand(code.shape)])
            optimiser.zero_grad()
            nn.functional.binary_cross_entropy_with_logits(self.side(windows), wanted).backward()
            optimiser.step()
        self.eval()

    def _window(self, x: Tensor) -> Tensor:
        return x[:, :, self.rows, self.columns].mean(1).flatten(1)
