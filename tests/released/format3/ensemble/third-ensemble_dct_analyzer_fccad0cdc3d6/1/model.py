"""Finds the patches of an image that clean images cannot explain."""

from cleann_backend.triton.entry import python_model

TritonPythonModel = python_model("dct_analyzer")
