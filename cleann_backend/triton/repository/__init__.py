"""Write a shield into a Triton model repository, also one that a server is reading."""

from cleann_backend.triton.repository.exporting import Exported, SupersededError, export, republish
from cleann_backend.triton.repository.history import History
from cleann_backend.triton.repository.installed import GRACE_SECONDS, generations_in_use
from cleann_backend.triton.repository.originals import Restored, restore
from cleann_backend.triton.repository.rolling_back import rollback
from cleann_backend.triton.repository.served import Served, read_served

__all__ = [
    "GRACE_SECONDS",
    "Exported",
    "History",
    "Restored",
    "Served",
    "SupersededError",
    "export",
    "generations_in_use",
    "read_served",
    "republish",
    "restore",
    "rollback",
]
