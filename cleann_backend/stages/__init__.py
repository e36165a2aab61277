"""The five stages: plain objects that take named arrays and give named arrays."""

from collections.abc import Callable
from typing import TypeAlias

from cleann_backend.arrays import Arrays
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.chunks import chunk_bytes, in_chunks
from cleann_backend.stages.dct_analyzer import DctAnalyzer
from cleann_backend.stages.feature_analyzer import FeatureAnalyzer
from cleann_backend.stages.runtime import Runtime
from cleann_backend.stages.verdict import Verdict
from cleann_backend.stages.victim_half import VictimFront, VictimHalf
from cleann_backend.stages.wiring import Call

Stage: TypeAlias = Callable[[Arrays], Arrays]

__all__ = ["Blueprint", "Runtime", "Stage", "Verdict", "build_stage"]


def build_stage(name: str, blueprint: Blueprint, runtime: Runtime, call: Call) -> Stage:
    """`call` is how the aggregator runs earlier steps on the repairs of a flagged input."""
    step = next(step for step in blueprint.steps if step.stage == name)
    victim = blueprint.victim
    builders: dict[str, Callable[[], Stage]] = {
        "dct_analyzer": lambda: in_chunks(DctAnalyzer(blueprint, runtime), chunk_bytes(runtime)),
        "victim_front": lambda: VictimFront(victim, step, runtime).in_chunks(),
        "feature_analyzer": lambda: FeatureAnalyzer(blueprint, runtime),
        "victim_back": lambda: VictimHalf(victim.back, step, runtime, victim.spec.rows_apart),
        "aggregator": lambda: Aggregator(blueprint, call, runtime),
    }
    return builders[name]()
