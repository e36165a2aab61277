"""OMP and matrix-vector products behind one protocol, on a CPU, a GPU or an FPGA."""

from cleann_backend.engines.coder import SparseCoder
from cleann_backend.engines.protocol import Engine, Operator
from cleann_backend.engines.registry import make_engine

__all__ = ["Engine", "Operator", "SparseCoder", "make_engine"]
