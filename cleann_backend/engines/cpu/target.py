"""The instructions that kernels are compiled for.

A level, not a model of CPU, so that machines of one level can share compiled kernels.
"""

import os
import platform
from typing import NamedTuple

from llvmlite import binding

from cleann_backend.errors import InputError

LEVEL_VARIABLE = "CLEANN_CPU_LEVEL"


class Level(NamedTuple):
    features: tuple[str, ...]
    register_bytes: int
    """At least 32: LLVM spreads that over a pair of SSE's or NEON's registers."""


_AVX2 = ("avx2", "fma", "bmi", "bmi2", "popcnt")
_AVX512 = (*_AVX2, "avx512f", "avx512bw", "avx512dq", "avx512vl")
LEVELS = {
    "baseline": Level((), 32),
    "avx2": Level(_AVX2, 32),
    "avx512": Level(_AVX512, 64),
    "vnni": Level((*_AVX512, "avx512vnni"), 64),
}


def highest_level() -> Level:
    """That this CPU has, and that the variable allows."""
    names = list(LEVELS)
    limit = os.environ.get(LEVEL_VARIABLE) or names[-1]
    if limit not in LEVELS:
        raise InputError(f"{LEVEL_VARIABLE} is {limit!r}: choose from {', '.join(names)}.")
    has = binding.get_host_cpu_features() if platform.machine() == "x86_64" else {}
    allowed = [LEVELS[name] for name in names[: names.index(limit) + 1]]
    return next(level for level in reversed(allowed) if all(map(has.get, level.features)))


LEVEL = highest_level()
HAS_INTEGER_PRODUCTS = "avx2" in LEVEL.features
HAS_VNNI = "avx512vnni" in LEVEL.features

LANES = LEVEL.register_bytes // 4
"""Floats in a register."""

LINE_BYTES = 64
