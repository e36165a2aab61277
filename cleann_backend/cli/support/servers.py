"""The running servers that a command is to switch over."""

from collections.abc import Sequence

from cleann_backend.errors import InputError
from cleann_backend.triton.client import Control
from cleann_backend.triton.repository import GRACE_SECONDS


def connect(urls: Sequence[str] | None, header: str | None) -> list[Control]:
    return [Control(url, headers=_headers(header)) for url in urls or []]


def tell_kept(generations: Sequence[str], verb: str) -> None:
    if generations:
        print(
            f"Kept {', '.join(generations)}, which a running server may still use. To clear, "
            f"{verb} again with --server, or in {GRACE_SECONDS // 60} minutes."
        )


def _headers(header: str | None) -> dict[str, str]:
    if header is None:
        return {}
    key, equals, value = header.partition("=")
    if not (key and equals):
        raise InputError("--header is not of the form KEY=VALUE.")
    return {key.lower(): value}
