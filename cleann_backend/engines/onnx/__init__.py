"""Runs the analyzers as ONNX graphs, which are traced from their NumPy formulas."""

from cleann_backend.engines.onnx.engine import OnnxEngine

__all__ = ["OnnxEngine"]
