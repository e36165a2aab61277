"""Gives the verdict, and takes a second look at whatever is flagged."""

from cleann_backend.triton.entry import python_model

TritonPythonModel = python_model("aggregator")
