"""Where the stages compute: chosen when a shield is loaded, and never stored with it."""

from dataclasses import dataclass
from typing import Self

from cleann_backend.engines import Engine, make_engine
from cleann_backend.engines.providers import Providers, is_on_a_device
from cleann_backend.engines.registry import suited_engine


@dataclass(frozen=True)
class Runtime:
    engine: Engine
    threads: int | None = None
    providers: Providers | None = None
    """ONNX Runtime's, for the victim and for the witness's encoders."""

    @classmethod
    def of(
        cls,
        engine: str | Engine = "auto",
        threads: int | None = None,
        providers: Providers | None = None,
    ) -> Self:
        if isinstance(engine, str):
            name = suited_engine(engine, providers)
            options = {"providers": providers} if name == "onnx" else {}
            engine = make_engine(name, threads=threads, **options)
        return cls(engine, threads, providers)

    @property
    def likes_large_batches(self) -> bool:
        """Each call costs a device more than an image does. A CPU wants what fits its cache."""
        return self.engine.fuses or is_on_a_device(self.providers)
