"""The weights by which the signs of a hijack add up. Each shield stores its own."""

import math
from functools import cache
from pathlib import Path

from pydantic import Field

from cleann_backend.arrays import Record

FILE = Path(__file__).with_name("policy.json")
"""Written by `python -m scripts.tuning fit`."""
WELL_KNOWN = 0.7
"""The sureness of a class with five fit images."""


class Policy(Record):
    """Each table goes from the name of one of the `Signs` to its weight in log odds."""

    witnessed: dict[str, float]
    unwitnessed: dict[str, float]
    thin: dict[str, float] = Field(default_factory=dict)
    """In place of `witnessed`, where the victim's class has hardly any fit images."""
    tight_repair: bool = False
    """Whether the repairs include one of the hottest patches alone. The weights assume so."""
    heeds_forecast: bool = False
    """Whether the witness's forecast of the logits can contradict the victim, as its votes can."""
    excuses_odd_pixels: bool = False
    """Whether an answer stands if no repair moves it and only its pixels raised the flag."""
    doubt_of_one_image: float = 0.0
    """The log odds that are needed against a class with one fit image, which its like outvote."""
    benefit_of_doubt: float = 0.0
    """The log odds that are needed to take away an answer which every repair left standing."""

    def weights(self, witnessed: bool, known: float) -> dict[str, float]:
        if not witnessed:
            return self.unwitnessed
        return self.thin if self.thin and known < WELL_KNOWN else self.witnessed


@cache
def current_policy() -> Policy:
    """The one that a new fit stores."""
    return Policy.model_validate_json(FILE.read_bytes())


FORMAT_2_POLICY = Policy(
    witnessed={
        "prior": -12.4,
        "known": 6.3,
        "spot": 1.0,
        "conflict": 2.2,
        "overconfidence": 1.9,
        "cure": 4.5,
        "escape": 1.1,
        "learned_trigger": 10,
        "objection": 1.5,
        "surprise": 1.9,
        "misplacement": 2.2,
        "strangeness": -1.1,
        "favour": 1.25,
        "concurrence": 0.9,
        "no_contest": -5.0,
    },
    unwitnessed={
        "prior": -5.9,
        "known": -1.5,
        "spot": 2.2,
        "conflict": 6.5,
        "overconfidence": 0.75,
        "cure": 1.4,
        "flip": 1.5,
        "probe": 0.7,
        "learned_trigger": 10,
    },
    benefit_of_doubt=math.log(2),
)
"""What shields of formats 1 and 2 were served with. It must never change."""
