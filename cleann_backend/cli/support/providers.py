"""Reads `--providers`, which is written as a stage's `providers` are."""

from cleann_backend.engines.providers import Providers, by_name
from cleann_backend.engines.sessions import check_installed
from cleann_backend.settings.document import parse


def read_providers(given: list[str] | None) -> Providers | None:
    """The option may be repeated, or hold a list with or without its brackets."""
    if not given:
        return None
    lists = (text if text.lstrip().startswith("[") else f"[{text}]" for text in given)
    entries = [entry for text in lists for entry in parse(text, f"--providers {text}")]
    check_installed(list(by_name(entries)))
    return entries
