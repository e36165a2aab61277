"""Run the real `tritonserver` on this machine."""

from cleann_backend.triton.server.process import Server

__all__ = ["Server"]
