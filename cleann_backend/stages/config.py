"""Everything that can be chosen when a shield is fit."""

from os import PathLike, fspath
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from cleann_backend.analysis.detectors import DEFAULT_SCORES, SHARES, Witness
from cleann_backend.analysis.presets import DEFAULT, PAPER, Preset
from cleann_backend.analysis.settings import DctSettings, FeatureSettings
from cleann_backend.arrays import Record
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.victim.spec import VictimOptions
from cleann_backend.witness.settings import OWN_WITNESSES, EncoderSettings


class FitConfig(Record):
    """The settings of `Shield.fit`, each of which docs/configuration.md describes.

    Examples
    --------
    >>> config = FitConfig(fpr=0.005, preprocess={"size": 256, "crop": 224})
    >>> config.preprocess.crop, config.witness
    (224, 'auto')
    """

    preset: Literal["default", "paper"] = "default"
    fpr: float = Field(default=0.01, gt=0, le=0.25)
    seed: int = Field(default=0, ge=0)
    thresholds: Literal["calibrated", "chebyshev"] = "calibrated"
    scores: tuple[str, ...] = DEFAULT_SCORES
    preprocess: Preprocess = Preprocess()
    victim: VictimOptions = VictimOptions()
    dct_analyzer: DctSettings = DctSettings()
    feature_analyzer: FeatureSettings = FeatureSettings()
    witness: str = "auto"
    """One of `OWN_WITNESSES`, or the path of an encoder in ONNX."""
    witness_encoder: EncoderSettings = EncoderSettings()
    witness_weights: str | None = None
    """A folder with the pretrained witness's weights, so that nothing is downloaded."""
    second_model: str | None = None
    """The path of a classifier of the same classes from another source. It joins the witness."""
    second_model_preprocess: Preprocess = Preprocess()

    @property
    def paper(self) -> bool:
        return self.preset == "paper"

    @property
    def traits(self) -> Preset:
        return PAPER if self.paper else DEFAULT

    @property
    def witnessed(self) -> bool:
        return not self.paper and self.witness != "none"

    @property
    def shares(self) -> dict[str, float]:
        """The scores that may flag an input, and each one's share of the false alarms."""
        return {name: share for name, share in self._offered.items() if name in self.scores}

    @property
    def _offered(self) -> dict[str, float]:
        if self.traits.only_scores:
            return dict.fromkeys(self.traits.only_scores, 1.0)
        absent = () if self.witnessed else Witness.scores
        return {name: share for name, share in SHARES.items() if name not in absent}

    @field_validator("witness", "witness_weights", "second_model", mode="before")
    @classmethod
    def _as_text(cls, witness: Any) -> Any:
        return fspath(witness) if isinstance(witness, PathLike) else witness

    @field_validator("scores")
    @classmethod
    def _known(cls, scores: tuple[str, ...]) -> tuple[str, ...]:
        for name in scores:
            if name not in SHARES:
                raise ValueError(
                    f"this installation has no score {name!r}; it has {', '.join(SHARES)}"
                )
        return scores

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.shares:
            raise ValueError(f"scores needs at least one of {', '.join(self._offered)}")
        if self.paper and self.witness not in ("auto", "none"):
            raise ValueError("preset: paper has no witness")
        if self.witness in OWN_WITNESSES and self.witness_encoder != EncoderSettings():
            raise ValueError("witness_encoder needs witness: FILE.onnx")
        if self.witness_weights and (self.paper or self.witness not in ("auto", "pretrained")):
            raise ValueError("witness_weights needs witness: auto or pretrained")
        if self.second_model is not None and not (self.second_model and self.witnessed):
            raise ValueError("second_model needs a path, and a witness to join")
        if self.second_model_preprocess != Preprocess() and not self.second_model:
            raise ValueError("second_model_preprocess needs second_model")
        if self.thresholds == "chebyshev" and not self.paper:
            raise ValueError("thresholds: chebyshev needs preset: paper, whose scores it bounds")
        chosen = self.dct_analyzer.tail_probability or self.feature_analyzer.tail_probability
        if chosen and self.thresholds != "chebyshev":
            raise ValueError("tail_probability needs thresholds: chebyshev")
        return self
