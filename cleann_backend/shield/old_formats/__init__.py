"""All that shields of formats 1 to 3 need in order to open. Only the loader imports it."""

from cleann_backend.shield.old_formats.filters import TintMatch, TriggerMatch
from cleann_backend.shield.old_formats.migration import migrated, migrated_weights

DETECTORS = (TriggerMatch, TintMatch)

__all__ = ["DETECTORS", "migrated", "migrated_weights"]
