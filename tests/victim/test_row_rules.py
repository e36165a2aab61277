"""Each rule of the proof, held against what ONNX Runtime really computes."""

from contextlib import suppress
from itertools import pairwise

import numpy as np
import pytest
from onnx import printer

from cleann_backend.errors import CleannError
from cleann_backend.victim import Session
from cleann_backend.victim.graphs import exposing
from cleann_backend.victim.safety.operators import SCALED_BY_THE_BATCH
from cleann_backend.victim.safety.row_rules import RULES
from cleann_backend.victim.safety.rows import Proof
from tests.victim.drawn_nodes import BATCH, EXTREMES, WIDTH, Draw

SEEDS = 30
MORE_SEEDS = {
    "Einsum": 150,
    "FusedMatMul": 100,
    "Gemm": 100,
    "LinearClassifier": 100,
    "GridSample": 100,
    "Pad": 300,
    "Resize": 500,
    "Slice": 150,
}
"""For the operators that have the most forms."""


def proven_rows(model):
    """Where the proof puts the rows in each output that it passes."""
    try:
        proof = Proof(model)
    except CleannError:
        return {}  # ONNX Runtime refuses what was drawn.
    if any(each.kind == "scaling" for each in proof.crossings):
        return {}
    return {
        value.name: proof.rows[value.name]
        for value in model.graph.output
        if value.name in proof.rows
    }


def batches(size, rng):
    """A row's place, and batches that share that row and no other."""
    own, first = rng.integers(size), rng.normal(size=(size, WIDTH))
    wild = np.where(rng.random(first.shape) < 0.3, rng.choice(EXTREMES, first.shape), -first)
    for row in first[own], wild[own]:
        alike = np.float32([first, wild, *(np.full_like(first, each) for each in EXTREMES[:4])])
        alike[:, own] = row
        yield own, alike


def outputs(session, alike):
    """For those batches that the operator takes."""
    for batch in alike:
        with suppress(CleannError):
            yield session(batch)


def leaks(model, proven, size, rng):
    """For each pair of runs, whether a row's values changed with the other rows."""
    session = Session(exposing(model, list(proven)), threads=1)
    for own, alike in batches(size, rng):
        for rows, *results in zip(proven.values(), *outputs(session, alike), strict=True):
            for pair in pairwise(results):
                owned = np.arange(pair[0].shape[rows.axis]) // rows.run % size == own
                first, other = (each.compress(owned, rows.axis) for each in pair)
                yield not np.all((first == other) | ((first != first) & (other != other)))


@pytest.mark.parametrize("op", sorted(RULES))
def test_no_row_sways_another_in_what_is_proven(op):
    trials = 0
    for seed in range(MORE_SEEDS.get(op, SEEDS)):
        draw = Draw(op, seed)
        if proven := proven_rows(model := draw.model()):
            found = list(leaks(model, proven, 5 if draw.free else BATCH, draw.rng))
            assert not any(found), f"seed {seed}: {printer.to_text(model)}"
            trials += len(found)
    assert bool(trials) != (op in SCALED_BY_THE_BATCH)
