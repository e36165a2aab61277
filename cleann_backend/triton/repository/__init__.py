"""Write a shield into a Triton model repository, also one that a server is reading."""

from cleann_backend.triton.repository.exporting import Exported, export
from cleann_backend.triton.repository.installed import GRACE_SECONDS
from cleann_backend.triton.repository.originals import Restored, restore

__all__ = ["GRACE_SECONDS", "Exported", "Restored", "export", "restore"]
