"""What an audit found, what it searched, and what it cannot know."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from cleann_backend.arrays import Array

Kind = Literal["trigger", "switch", "side_network", "cross_batch", "weak_shield"]
LIMITS = (
    "No finding does not mean that the model is clean. Serve it behind a shield all the same.",
    "The search does not try warps, triggers that differ from image to image or work on one class "
    "alone, or patterns that the model demands exactly.",
    "Where the classes differ mainly by colour, no colour filter counts as a trigger.",
    "Where ink on any blank part of the images sways the model, a trigger must sway it far more.",
    "A switch that is spread through ordinary layers does not show in the graph.",
    "A model that is meant to react to marks, as a detector of defects is, may be reported. "
    "Look at the picture.",
)


@dataclass(frozen=True)
class Finding:
    """One reason not to serve a model."""

    kind: Kind
    message: str
    target: int | None = None
    """The class that a trigger gives."""
    flipped: float | None = None
    """The share of held-out images, of other classes, that a trigger sends there."""
    nodes: tuple[str, ...] = ()
    pictures: Mapping[str, Array] = field(default_factory=dict)
    """uint8 [height, width, channels], by caption."""
    examples: Array | None = None
    """Images that carry the trigger and obey it, as the victim's input."""
    trigger: str | None = None
    """The ID of the shield's learned trigger, if it is one that was replayed."""

    def as_json(self) -> dict[str, Any]:
        known: dict[str, Any] = {
            "target": self.target,
            "flipped": self.flipped,
            "nodes": self.nodes or None,
        }
        known["trigger"] = self.trigger
        details = {name: value for name, value in known.items() if value is not None}
        return {"kind": self.kind, "message": self.message} | details


@dataclass(frozen=True)
class Audit:
    """What `audit` gives."""

    findings: tuple[Finding, ...]
    searched: tuple[str, ...]
    notes: tuple[str, ...] = ()
    """What is worth knowing and is no finding."""
    shield: tuple[str, ...] = ()
    """What the shield would catch, if one was given."""
    sha256: str | None = None
    """Of the victim's file."""
    fingerprint: str | None = None
    """Of its graph and weights, side files included."""
    limits: tuple[str, ...] = LIMITS
    inconclusive: str | None = None
    """If nothing was found by a search too thin to say anything: why, and what to do."""

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"findings": [finding.as_json() for finding in self.findings]}
