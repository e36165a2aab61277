"""Runs all five stages in one process."""

from cleann_backend.triton.entry import python_model

TritonPythonModel = python_model("fused")
