"""What the tests with a device and those without one share."""

import numpy as np
import onnx
from onnx import numpy_helper

NO_DEVICE = "AzureExecutionProvider"
"""Every build for a CPU has it, and it has a kernel for none of our operators."""


def assert_same_verdicts(found, expected):
    """A CPU runs the hard look in int8, so an input near a threshold may fall either way."""
    clear = np.abs(expected.score - 1) > 0.15
    assert list(found.verdict[clear] == 0) == list(expected.verdict[clear] == 0)
    assert np.mean(found.label == expected.label) > 0.9
    assert np.median(np.abs(found.score - expected.score) / np.maximum(expected.score, 1)) < 0.03


def convolutions(count, opset=18, channels=4, counting=False):
    """It also gives its input back. If `counting`, it adds the size of its batch to its maps."""
    rng, shape = np.random.default_rng(0), f"float[n, {channels}, 6, 6]"
    layers = "\n".join(f"x{n + 1} = Conv<pads=[1,1,1,1]>(x{n}, w{n})" for n in range(count))
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": {opset}]>
        network ({shape} image) => ({shape} maps, {shape} same) <int64 first = {{0}}> {{
            x0 = Identity(image)
            {layers}
            sizes = Shape(image)
            rows = Gather(sizes, first)
            counted = Cast<to=1>(rows)
            maps = {f"Add(x{count}, counted)" if counting else f"Relu(x{count})"}
            same = Identity(image)
        }}""")
    for n in range(count):
        weights = rng.standard_normal((channels, channels, 3, 3), np.float32)
        model.graph.initializer.append(numpy_helper.from_array(weights, f"w{n}"))
    return model.SerializeToString()
