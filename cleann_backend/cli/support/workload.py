"""What a shield asks of its engine, learnt by running its analyzers on one that only listens."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from cleann_backend.engines.fpga.recorder import Recorder
from cleann_backend.engines.fpga.sizing import Work
from cleann_backend.shield import load_blueprint
from cleann_backend.stages import Blueprint, Runtime, Stage
from cleann_backend.stages.dct_analyzer import DctAnalyzer
from cleann_backend.stages.feature_analyzer import FeatureAnalyzer

_ANALYZERS: dict[str, Callable[[Blueprint, Runtime], Stage]] = {
    "dct_analyzer": DctAnalyzer,
    "feature_analyzer": FeatureAnalyzer,
}


def read_workload(shield: Path, batch: int) -> list[Work]:
    """The jobs for `batch` images that are not flagged."""
    blueprint = load_blueprint(shield)
    workload = []
    for step in blueprint.steps:
        if analyzer := _ANALYZERS.get(step.stage):
            recorder = Recorder()
            specs = {port: blueprint.tensors[tensor] for port, tensor in step.inputs.items()}
            image = {port: np.ones((1, *spec.shape), spec.dtype) for port, spec in specs.items()}
            with np.errstate(all="ignore"):
                analyzer(blueprint, Runtime(recorder))(image)
            workload += [Work(step.stage, shape, rows * batch) for shape, rows in recorder.calls]
    return workload
