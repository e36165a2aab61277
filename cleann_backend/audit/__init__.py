"""Answers "may we serve this model?" from the model and clean images alone."""

from cleann_backend.audit.auditing import audit
from cleann_backend.audit.result import Audit, Finding

__all__ = ["Audit", "Finding", "audit"]
