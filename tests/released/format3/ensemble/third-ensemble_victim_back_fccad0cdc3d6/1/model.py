"""Runs the victim's classifier."""

from cleann_backend.triton.entry import python_model

TritonPythonModel = python_model("victim_back")
