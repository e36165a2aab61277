"""One threshold a score, set together on held-out images so that all of them give one rate."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from cleann_backend.arrays import Array, Arrays, Record

TAIL_SHARE = 0.05
LEAST_TAIL = 8
WILD = 8
"""An excess of more than this many median excesses says no more about the tail's scale."""
SLACK, STEADY_RANK = 2.0, 3
HEAVY_TAILED = {"spectrum"}
"""Their tails are fitted in logarithms, or they would take far more than their share."""
CERTAIN = np.finfo(np.float32).max


class Limit(Record):
    """A score counts as 0 at `usual`, and as 1 at `threshold`."""

    usual: float
    threshold: float


class Scale:
    """Turns raw scores into one suspicion, above 1 when any of them passes its threshold."""

    def __init__(self, names: Sequence[str], limits: Mapping[str, Limit]) -> None:
        unused = Limit(usual=0, threshold=1)
        chosen = [limits.get(name, unused) for name in names]
        self._usual = np.array([[limit.usual] for limit in chosen], np.float32)
        self._span = np.array([[limit.threshold - limit.usual] for limit in chosen], np.float32)
        self._span[[name not in limits for name in names]] = np.inf

    def __call__(self, scores: Array, logits: Array) -> Array:
        """`scores` has a row for each of `names`.

        What could not be computed, in a score or in the victim's answer, counts as certain.
        """
        values = self.each(scores)
        computed = np.isfinite(values.sum(axis=0) + logits.sum(axis=1))
        return np.where(computed, values.max(axis=0, initial=0), CERTAIN)

    def each(self, scores: Array) -> Array:
        return (scores - self._usual) / self._span


def calibrate(
    held_out: Arrays,
    shares: Mapping[str, float],
    used: Sequence[str],
    fpr: float,
    least: Mapping[str, float] | None = None,
) -> dict[str, Limit]:
    """Limits for every score, under which those `used` flag a new clean image with odds `fpr`.

    An exponential fitted to each score's tail only puts the scores on one scale. The rate comes
    mainly from the rank of their maximum among the held-out images, which assumes nothing.
    No threshold is set under its `least`, and what that saves goes to the other scores.
    """
    count = len(held_out[used[0]])
    size = min(max(round(max(TAIL_SHARE, 2 * fpr) * count), LEAST_TAIL), count - 1)
    tails = {name: _Tail(scores, size, name in HEAVY_TAILED) for name, scores in held_out.items()}
    rarities = {name: tail.rarity + np.log(shares[name]) for name, tail in tails.items()}
    floors = {name: (least or {}).get(name, -np.inf) for name in held_out}
    highest = np.min(list(rarities.values()), axis=0)
    for name in used:
        highest = np.where(held_out[name] > floors[name], np.fmax(highest, rarities[name]), highest)
    level = _steadied(highest, size, fpr)
    # One wild value of one score must not blind the others: past this level, a score is
    # loosened only as far as its own held-out values ask.
    ample = np.log(sum(shares[name] for name in used) * size / (count * fpr)) + SLACK
    levels = {name: min(level, max(ample, rarities[name].max())) for name in tails}
    return {
        name: tail.limit(levels[name] - np.log(shares[name]), floors[name])
        for name, tail in tails.items()
    }


def false_alarm_interval(count: int, fpr: float) -> tuple[float, float]:
    """Where the true rate lies in nine fits of ten, with `count` images to calibrate on."""
    rank = fpr * (count + 1)
    known = np.clip(rank, 1, count)
    low, high = scipy.special.betaincinv(known, count + 1 - known, [0.05, 0.95])
    return float(low) if rank >= 1 else 0.0, float(high)


def images_needed(fpr: float) -> int:
    """With this many images, the interval's top is under twice `fpr`."""
    return round(4 / fpr)


class _Tail:
    def __init__(self, scores: Array, size: int, heavy: bool) -> None:
        scores = scores.astype(np.float64)
        self._median, self._heavy = float(np.median(scores)), heavy
        scores = np.log1p(scores) if heavy else scores
        self._start = float(np.sort(scores)[-size - 1])
        # A score that hardly varies must not fire on the difference between two fits.
        self._least = 0.01 * abs(self._start) + 1e-4
        excess = np.maximum(scores - self._start, 0)
        excess = np.minimum(excess, WILD * np.median(np.sort(excess)[-size:]))
        self._mean = max(excess.sum() / size, self._least)
        # Each image is measured against the others alone, as a new one will be.
        others = (excess.sum() - excess) / (size - (excess > 0))
        self.rarity = (scores - self._start) / np.maximum(others, self._least)

    def limit(self, rarity: float, floor: float) -> Limit:
        threshold = self._start + self._mean * rarity
        threshold = max(float(np.expm1(min(threshold, 80))) if self._heavy else threshold, floor)
        return Limit(usual=min(self._median, threshold - self._least), threshold=threshold)


def _steadied(values: Array, size: int, odds: float) -> float:
    """A rank of four or five is at the mercy of chance, so the `size` highest share its say."""
    by_rank, rank = _passed_with_odds(values, odds), odds * (len(values) + 1)
    if not 1 <= rank < size:
        return by_rank
    tail = np.sort(values)[-size - 1 :]
    excess = np.minimum(tail[1:] - tail[0], WILD * np.median(tail[1:] - tail[0]))
    by_tail = tail[0] + excess.mean() * np.log((size + 1 / 2) / rank)
    return float(by_rank + min(1 / 2, STEADY_RANK / rank) * (by_tail - by_rank))


def _passed_with_odds(values: Array, odds: float) -> float:
    """A new value passes the k-th highest of n with odds k / (n + 1). Past the top, a guess."""
    ordered = np.sort(values)[::-1]
    rank = odds * (len(values) + 1)
    if rank >= 1:
        return float(np.interp(np.log(rank), np.log(np.arange(1, len(values) + 1)), ordered))
    return float(ordered[0] - np.log(rank))
