from pathlib import Path

import pytest

from cleann_backend.engines import make_engine
from cleann_backend.stages import Runtime, build_stage
from cleann_backend.stages.wiring import INPUT, run
from scripts.draw_wiring import diagram


def test_every_tensor_has_the_type_and_shape_declared_for_it(either_shield, digits):
    blueprint, runtime = either_shield.blueprint, Runtime(make_engine("cpu"))

    def call(step, inputs):
        return build_stage(step.stage, blueprint, runtime, call)(inputs)

    tensors = run(blueprint.steps, call, {INPUT: either_shield.prepare(digits.triggered[:3])})
    found = {name: (array.dtype.name, array.shape) for name, array in tensors.items()}
    assert found == {
        name: (spec.dtype, (3, *spec.shape)) for name, spec in blueprint.tensors.items()
    }


@pytest.mark.parametrize("denoise", [False, True])
def test_the_docs_show_the_wiring_table(denoise):
    page = Path(__file__).parents[2] / "docs" / "architecture.md"
    assert diagram(denoise) in page.read_text()
