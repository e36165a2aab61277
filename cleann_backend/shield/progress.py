"""Tells whoever waits for a fit how far it is."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")


@dataclass(frozen=True)
class Progress:
    on_step: Callable[[str], object] | None = None
    on_advance: Callable[[float], object] | None = None

    def step(self, name: str) -> None:
        if self.on_step:
            self.on_step(name)

    def advance(self, share: float) -> None:
        """Of the present step."""
        if self.on_advance:
            self.on_advance(share)

    def over(self, items: Sequence[Item]) -> Iterator[Item]:
        for done, item in enumerate(items):
            self.advance(done / len(items))
            yield item
        self.advance(1.0)
