"""Write a shield into a Triton model repository, also one that a server is reading."""

from cleann_backend.triton.repository.exporting import GRACE_SECONDS, Exported, export

__all__ = ["GRACE_SECONDS", "Exported", "export"]
