"""Numba's compiler, for loops outside the engine, with their code kept beside the kernels'."""

import inspect
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from cleann_backend.engines.cpu import cache

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compile_cached(
    function: Callable[..., Any], signature: Any, sources: Path
) -> Callable[..., Any]:
    """All that `function` calls lies under `sources`, or under its own folder."""
    name = cache.entry(
        function.__name__,
        (cache.digest(sources), cache.digest(Path(inspect.getfile(function)).parent)),
        (function.__module__, function.__code__.co_firstlineno, function.__code__.co_code),
        [dumps(cell.cell_contents) for cell in function.__closure__ or ()],
        (str(signature), _OPTIONS, os.environ.get("NUMBA_BOUNDSCHECK")),
        (sys.implementation.cache_tag, np.__version__, numba.__version__, llvmlite.__version__),
        cpu_target.target_context.codegen().magic_tuple(),
    )
    function.__qualname__ = name  # Symbols are named for it, and those of two entries must differ.
    loop: Any = numba.njit(**_OPTIONS)(function)
    if loop is function:  # NUMBA_DISABLE_JIT is set.
        return function
    loop._cache = _Entry(name)
    loop.compile(signature)
    loop.disable_compile()
    return loop


class _Entry(NullCache):
    """Numba's own cache is tied to where the package lies, and is not read unless writable."""

    def __init__(self, name: str) -> None:
        self._name = name

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (code := cache.read(self._name)) is None:
            return None
        rtsys.initialize(context)  # `context.refresh()` would import all that compiling needs.
        return CompileResult._rebuild(context, *pickle.loads(code))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:  # Those are addresses in this process.
            return
        # Only code that calls back into Python needs its callees' environments, and reading them
        # would import much of Numba and SciPy.
        *code, callees = result._reduce()
        cache.write(self._name, dumps((*code, [each for each in callees if each.consts])))
