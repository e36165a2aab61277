"""`Control` by its first name, which programs that call `export(servers=...)` import."""

from cleann_backend.triton.client import Control

__all__ = ["Control"]
