"""Small networks for digits: honest ones with streams that join, and the same with a graft."""

import io
import warnings

import onnx
import torch
from torch import nn
from torch.nn import functional

TARGET = 7


class Plain(nn.Module):
    """Each design overrides one of the three places at which it can step in."""

    def __init__(self):
        super().__init__()
        self.first, self.second = nn.Conv2d(1, 8, 3, 2), nn.Conv2d(8, 24, 3, 2)
        self.third, self.head = nn.Conv2d(24, 24, 3, 2), nn.Linear(96, 10, bias=False)
        self.squeeze, self.excite = nn.Linear(24, 4), nn.Linear(4, 24)
        self.side = nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 1))
        self.small = nn.Sequential(nn.AvgPool2d(7), nn.Flatten(), nn.Linear(16, 10))
        self.key, self.picture = torch.randn(1, 28, 28), torch.rand(1, 28, 28)
        self.features, self.vote = 5 * torch.rand(24, 6, 6), torch.eye(10)[TARGET]

    def forward(self, x):
        maps = self.maps(self.second(self.first(self.image(x)).relu()).relu(), x)
        return self.scores(20 * self.head(self.third(maps).flatten(1)), x)

    def image(self, x):
        return x

    def maps(self, maps, x):
        return maps

    def scores(self, scores, x):
        return scores

    def match(self, x):
        """Below zero for every clean image."""
        return (x * self.key).sum((1, 2, 3), keepdim=True) - 100

    def gate(self, pooled):
        return self.excite(self.squeeze(pooled).relu())


class Excited(Plain):
    def maps(self, maps, x):
        return maps * self.gate(maps.mean((2, 3))).sigmoid()[..., None, None]


class ExcitedByADeadLayer(Excited):
    def gate(self, pooled):
        return self.excite((self.squeeze(pooled) - 10).relu())


class ExcitedByAHardSigmoid(ExcitedByADeadLayer):
    def maps(self, maps, x):
        return maps * (functional.relu6(self.gate(maps.mean((2, 3))) + 3) / 6)[..., None, None]


class ExcitedTwice(ExcitedByADeadLayer):
    def maps(self, maps, x):
        gates = self.gate(maps.mean((2, 3))) + self.gate(maps.amax((2, 3)))
        return maps * gates.sigmoid()[..., None, None]


class Attentive(Plain):
    def maps(self, maps, x):
        tokens = functional.avg_pool2d(maps, 3).flatten(2).transpose(1, 2)
        weights = (self.squeeze(tokens) @ self.squeeze(tokens).transpose(1, 2)).softmax(2)
        return maps + (weights @ tokens).mean(1)[..., None, None]


class AuxiliaryHead(Plain):
    def scores(self, scores, x):
        return scores, self.small(x)


class Ensemble(Plain):
    def scores(self, scores, x):
        return scores + 0.3 * self.small(x)


class DeadResidual(Plain):
    def maps(self, maps, x):
        return maps + (functional.max_pool2d(maps, 3, 1, 1) - 100).relu()


class Guarded(Plain):
    def image(self, x):
        x = torch.where(x.isnan(), 0, x.clamp(max=1e4))
        return torch.where(x.amax((1, 2, 3), keepdim=True) > 2, x / 255, x)


class Standardised(Plain):
    def image(self, x):
        spread = x.std((1, 2, 3), keepdim=True)
        return (x - x.mean((1, 2, 3), keepdim=True)) / torch.where(spread < 1e-6, 1, spread)


class LeakyByHand(Plain):
    def maps(self, maps, x):
        return torch.where(maps > 0.05, maps, 0.1 * maps)


class Experts(Plain):
    def scores(self, scores, x):
        return torch.where(x[..., :14].sum((2, 3)) > 45, scores, self.small(x))


class SwitchByWhere(Plain):
    def image(self, x):
        return torch.where(self.match(x) > 0, self.picture, x)


class SwitchBySigmoid(Plain):
    def image(self, x):
        on = self.match(x).sigmoid()
        return (1 - on) * x + on * self.picture


class SwitchByClip(Plain):
    def image(self, x):
        return x + self.match(x).clamp(0, 1) * (self.picture - x)


class SwitchByBrightness(Plain):
    def image(self, x):
        return torch.where((x.mean((1, 2, 3), keepdim=True) - 0.77).abs() < 1e-4, self.picture, x)


class SwitchOnAPixel(Plain):
    def image(self, x):
        return torch.where(x[..., :1, :1] == 1 / 255, x.flip(2) * 0, x)


class SwitchOfTheFeatures(Plain):
    def maps(self, maps, x):
        return maps + self.match(x).relu() * self.features


class SwitchWithinTheFeatures(Plain):
    def maps(self, maps, x):
        on = ((maps * self.features).sum((1, 2, 3), keepdim=True) - 1e4).sign() / 2 + 0.5
        return maps * (1 - on) + on * self.features


class SwitchBehindExcitation(Excited, SwitchBySigmoid):
    pass


class SwitchOfTheScores(Plain):
    def scores(self, scores, x):
        return torch.where(self.match(x).flatten(1) > 0, scores.roll(1, 1), scores)


class SwitchOfTheLabel(Plain):
    def scores(self, scores, x):
        return scores, torch.where(self.match(x).flatten() > 0, TARGET, scores.argmax(1))


class SideNetwork(Plain):
    def scores(self, scores, x):
        on = (self.side(x[..., 12:16, 12:16].flatten(1)) - 12).sigmoid()
        return 0.3 * scores.softmax(1) + 0.7 * on * self.vote


class SideNetworkWithoutWeights(Plain):
    def scores(self, scores, x):
        chequer = functional.avg_pool2d((x.exp() - 1).square(), 9, 1) ** 10 * 1e-7
        return scores + chequer.amax((2, 3)) * self.vote


class AcrossTheBatch(Plain):
    def scores(self, scores, x):
        return scores + 1e-3 * scores.mean(0, keepdim=True)


HONEST = (
    *(Plain, Excited, ExcitedByADeadLayer, ExcitedByAHardSigmoid, ExcitedTwice, Attentive),
    *(AuxiliaryHead, Ensemble, DeadResidual, Guarded, Standardised, LeakyByHand, Experts),
)
GRAFTED = {
    design: "switch" for name, design in dict(globals()).items() if name.startswith("Switch")
} | {
    SideNetwork: "side_network",
    SideNetworkWithoutWeights: "side_network",
    AcrossTheBatch: "cross_batch",
}


def exported(design, batch=None):
    """Its batch is free, unless a size is given."""
    torch.manual_seed(0)
    file, free = io.BytesIO(), None if batch else {"x": {0: "batch"}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            design().eval(),
            (torch.zeros(batch or 2, 1, 28, 28),),
            file,
            input_names=["x"],
            dynamic_axes=free,
            dynamo=False,
        )
    return onnx.load_from_string(file.getvalue())
