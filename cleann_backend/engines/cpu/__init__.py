"""The default engine: OMP and matrix products, vectorised by hand and compiled by LLVM."""

from cleann_backend.engines.cpu.engine import CpuEngine

__all__ = ["CpuEngine"]
