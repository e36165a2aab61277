"""What the tests with a device and those without one share."""

import numpy as np

NO_DEVICE = "AzureExecutionProvider"
"""Every build for a CPU has it, and it has a kernel for none of our operators."""


def assert_same_verdicts(found, expected):
    """A CPU runs the hard look in int8, so an input near a threshold may fall either way."""
    clear = np.abs(expected.score - 1) > 0.15
    assert list(found.verdict[clear] == 0) == list(expected.verdict[clear] == 0)
    assert np.mean(found.label == expected.label) > 0.9
    assert np.median(np.abs(found.score - expected.score) / np.maximum(expected.score, 1)) < 0.03
