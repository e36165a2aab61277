"""Reach a Triton server over gRPC, and put its errors in our own terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from tritonclient.grpc import InferenceServerClient, InferenceServerException

from cleann_backend.errors import CleannError, InputError
from cleann_backend.triton.contract.stored import QUEUE_FULL


class BusyError(CleannError):
    """The server had no room for a request, or did not answer it in time."""


@dataclass(frozen=True)
class Address:
    """`grpc://HOST:PORT/MODEL`, or `grpcs://` for TLS."""

    server: str
    model: str
    tls: bool

    @classmethod
    def parse(cls, url: str, *, with_model: bool) -> Self:
        try:
            parts = urlsplit(url)
            model = parts.path.strip("/")
            whole = parts.scheme in ("grpc", "grpcs") and parts.hostname and parts.port
        except ValueError:
            whole = False
        if not whole or "/" in model or bool(model) != with_model:
            form = "grpc://HOST:PORT/NAME" if with_model else "grpc://HOST:PORT"
            raise InputError(f"{url!r} is not of the form {form}.")
        return cls(parts.netloc, model, parts.scheme == "grpcs")

    def connect(self) -> InferenceServerClient:
        return InferenceServerClient(self.server, ssl=self.tls)

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except InferenceServerException as error:
            if has_status(error, "DEADLINE_EXCEEDED"):
                raise BusyError(f"Triton at {self.server} did not answer in time.") from error
            kind = InputError if has_status(error, "INVALID_ARGUMENT") else CleannError
            kind = BusyError if QUEUE_FULL in error.message() else kind
            raise kind(f"Triton at {self.server}: {without_traceback(error.message())}") from error


def without_traceback(message: str) -> str:
    """Triton adds one to the reason why a Python model did not load. Its log keeps it."""
    return message.partition("\n\nAt:")[0]


def has_status(error: InferenceServerException, *codes: str) -> bool:
    return str(error.status()).removeprefix("StatusCode.") in codes
