"""Holds the victim's features to those of clean images."""

from cleann_backend.triton.entry import python_model

TritonPythonModel = python_model("feature_analyzer")
