"""The shield that was last served under a name, from which an export or a restore must save."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cleann_backend.errors import CleannError, InputError
from cleann_backend.shield import load_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.contract import stored
from cleann_backend.triton.repository.served import read_facts
from cleann_backend.triton.repository.triggers import DROP


@dataclass(frozen=True)
class Predecessor:
    """An export mends a damaged one, but must not guess at what it held."""

    payload: Path
    """Holds its manifest and its shield."""

    @classmethod
    def in_repository(cls, model: Path) -> Self | None:
        """A pipeline may have copied the bare model over `model`. The other entrances remain."""
        name = model.name
        entrances = name, stored.verdicts_model(name), stored.encoded_model(name)
        facts = next(filter(None, (read_facts(model.with_name(e), name) for e in entrances)), None)
        if facts is None:
            return None
        inner = Path(stored.VERSION, facts.generation)
        shields = sorted(model.parent.glob(f"{name}*/{inner}/{stored.SHIELD}"))
        return cls(shields[0].parent if shields else model / inner)

    @classmethod
    def kept_beside(cls, original: Path) -> Self | None:
        payload = shield_copy(original)
        return cls(payload) if payload.is_dir() else None

    def manifest(self) -> stored.Manifest:
        source = self.payload / stored.MANIFEST
        try:
            return stored.Manifest.read(source.read_bytes(), source)
        except (CleannError, OSError) as error:
            raise InputError(
                f"The served settings cannot be read, and so not kept: give --reset-settings, "
                f"and all of them with --config. {error}"
            ) from None

    def blueprint(self) -> Blueprint:
        try:
            return load_blueprint(self.payload / stored.SHIELD)
        except InputError as error:
            raise InputError(
                f"The served shield cannot be read, so any triggers that it has learned cannot be "
                f"carried over to this shield: {DROP}. {error}"
            ) from None


def shield_copy(original: Path) -> Path:
    """Where `restore` keeps the shield that it removes. No model's name has an @."""
    return original.with_name(f"{original.name}@restored")
