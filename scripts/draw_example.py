"""Follow one triggered digit through a shield: print the method page's numbers, draw its repairs.

python scripts/draw_example.py docs/images/repairs.png
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cleann_backend import Shield
from cleann_backend.arrays import Array, Arrays
from cleann_backend.demo.badnets import train_victim
from cleann_backend.demo.digits import load_digits
from cleann_backend.engines import make_engine
from cleann_backend.report.panels import Painter
from cleann_backend.report.plots import strip
from cleann_backend.stages import Runtime, build_stage
from cleann_backend.stages.second_look import SecondLook
from cleann_backend.stages.wiring import INPUT, Step, run


def main(picture: Path) -> None:
    digits = load_digits()
    with TemporaryDirectory() as folder:
        shield = Shield.fit(train_victim(digits, Path(folder, "victim.onnx")), digits.fit)
    blueprint, runtime, batch = (
        shield.blueprint,
        Runtime(make_engine("cpu")),
        shield.prepare(digits.triggered[-2:-1]),
    )
    shown: list[Array] = []

    def call(step: Step, inputs: Arrays) -> Arrays:
        if step is blueprint.steps.victim_front:
            shown.extend(inputs["image"])
        return build_stage(step.stage, blueprint, runtime, call)(inputs)

    tensors = run(blueprint.steps.before_aggregator, call, {INPUT: batch})
    (readings,) = SecondLook(blueprint, call).readings(tensors)
    served = shield.explain(batch)
    print(
        "True class", digits.truth[-2], "witness", served.witness, "served", served.prediction.label
    )
    print("Scores", {name: round(value, 2) for name, value in readings.scores.items()})
    print("Log odds of a hijack", round(blueprint.policy.rule(readings).log_odds, 1))
    rows = zip(
        ("input", *readings.repairs), readings.labels, np.round(readings.suspicion, 1), strict=True
    )
    titles = [f"{name}\nvictim: {label}\nfeatures: {score:.1f}" for name, label, score in rows]
    pixels = map(Painter.of(shield).pixels, shown)
    picture.write_bytes(strip(dict(zip(titles, pixels, strict=True))))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
