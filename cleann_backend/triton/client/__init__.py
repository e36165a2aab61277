"""Call a running server: for a shield's answers, or to load and unload its models."""

from cleann_backend.triton.client.control import Control
from cleann_backend.triton.client.remote import RemoteShield

__all__ = ["Control", "RemoteShield"]
