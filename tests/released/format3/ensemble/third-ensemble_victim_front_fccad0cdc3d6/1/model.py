"""Runs the victim up to its classifier."""

from cleann_backend.triton.entry import python_model

TritonPythonModel = python_model("victim_front")
