"""Where the stages compute: chosen when a shield is loaded, and never stored with it."""

from collections.abc import Sequence
from dataclasses import dataclass

from cleann_backend.engines import Engine


@dataclass(frozen=True)
class Runtime:
    engine: Engine
    threads: int | None = None
    providers: Sequence[str] | None = None
    """ONNX Runtime's, for the victim and for the witness's encoders."""
