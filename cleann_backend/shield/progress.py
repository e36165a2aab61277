"""Tells whoever waits for a fit how far it is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")


@dataclass(frozen=True)
class Progress:
    step: Callable[[str], object] = str
    """Called with the name of each step as it begins."""
    advance: Callable[[float], object] = float
    """Called with the share of that step that is done."""

    def over(self, items: Sequence[Item]) -> Iterator[Item]:
        for done, item in enumerate(items):
            self.advance(done / len(items))
            yield item
        self.advance(1.0)
