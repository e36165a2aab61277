"""The one call that a repository's `model.py` makes. Its name and meaning never change."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def python_model(role: str) -> type:
    """The `TritonPythonModel` class for a stage's name, "decoder" or "fused"."""

    class TritonPythonModel:
        def initialize(self, args: dict[str, str]) -> None:
            with _seldom_collecting():
                # Triton imports model.py once more, in a process of its own, only to look at it.
                from cleann_backend.triton.backend.loading import load

                self._adapter, self._cleanup = load(role, args)

        def execute(self, requests: list[Any]) -> list[Any]:
            return self._adapter.answer(requests)

        def finalize(self) -> None:
            if hasattr(self, "_cleanup"):
                self._cleanup.close()

    return TritonPythonModel


@contextmanager
def _seldom_collecting() -> Iterator[None]:
    """Imports make many objects and little garbage."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
