"""Small loops in place of chains of NumPy calls, whose overhead would rule a lone request.

The NumPy function is the definition. Its loop is a quicker twin, for engines that compile.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

from cleann_backend.engines.fallback import warn_of_no_compiler
from cleann_backend.engines.protocol import Engine

Function = Callable[..., Any]


class Twins:
    """Called with an engine or None, and then with the function's own arguments."""

    def __init__(self, plain: Function, compile_loop: Callable[[], Function]) -> None:
        self.plain, self._compile = plain, compile_loop

    def __call__(self, engine: Engine | None, *arguments: Any) -> Any:
        return (self.loop if engine and engine.compiles else self.plain)(*arguments)

    @cached_property
    def loop(self) -> Function:
        try:
            return self._compile()
        except Exception as error:  # A broken compiler may raise anything.
            warn_of_no_compiler(error)
            return self.plain


def twin_of(
    plain: Function, *axes: int, layout: Literal["A", "C"] = "A", integers: int = 0
) -> Callable[[Function], Twins]:
    """For a loop over float32 arrays with these many `axes`, and then so many `integers`."""

    def decorate(loop: Function) -> Twins:
        def compile_loop() -> Function:
            from numba import types

            from cleann_backend.engines.cpu.compiler import compile_cached

            floats = [types.Array(types.float32, n, layout, readonly=True) for n in axes]
            return compile_cached(loop, (*floats, *[types.intp] * integers))

        return Twins(plain, compile_loop)

    return decorate
