"""Split a victim before its classifier, and prove on real inputs that nothing changed."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from onnx import ModelProto

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim.cutting.agreement import agree
from cleann_backend.victim.cutting.batching import filled, free_batch
from cleann_backend.victim.cutting.embeddings import refuse_embedding
from cleann_backend.victim.cutting.others import Others, find_others, with_others
from cleann_backend.victim.cutting.outputs import class_names, scale_of, scores_first, scores_note
from cleann_backend.victim.cutting.plans import Plan, plans
from cleann_backend.victim.cutting.sizes import for_any_size, free_axes, sizes_note
from cleann_backend.victim.cutting.surgery import Halves, cut_in_two, tap
from cleann_backend.victim.graphs import declared_shape, with_input_shape, with_outputs
from cleann_backend.victim.load import VictimGraph
from cleann_backend.victim.safety.halves import check_half
from cleann_backend.victim.safety.rows import Crossing, crossings_note, find_crossings
from cleann_backend.victim.safety.sandbox import run_trial
from cleann_backend.victim.safety.validity import malformed_as_input_error
from cleann_backend.victim.session import Session
from cleann_backend.victim.spec import LARGEST_FEATURE, Victim, VictimOptions, VictimSpec

WIDEST = 8192
"""Features past this many are pooled: a fit's time and memory grow with their number."""
_PROBE_SAMPLES = 4
_UNSTEADY = (
    "The victim's answer for an image changes from one run or batch to the next. "
    "If it was exported in training mode, export it in evaluation mode and fit again."
)


def split(
    graph: VictimGraph,
    samples: Array,
    options: VictimOptions | None = None,
    *,
    widest: int = WIDEST,
    every_output: bool = False,
    denoised: bool = False,
) -> Victim:
    """Cut `graph` in two. `samples`, a few real inputs, also fix any size that it leaves free.

    A graph that cannot be cut is run whole in the front half, and the spec's notes say so.
    With `every_output`, the back half gives what it can of the other outputs, after the scores.
    Features that will be `denoised` must lie on the way to the output, if that can be had.
    """
    options = options or VictimOptions()
    trial = _trial(samples, graph.input)
    rows = max(declared_shape(graph.model.graph.input[0])[0], 1)
    model = with_input_shape(graph.model, (rows, *trial.shape[1:]))
    if -1 in graph.input.shape:
        run_trial(model)
    with malformed_as_input_error():
        model, taken = scores_first(model, trial, options.output, list(graph.labels))
        axes = free_axes(graph.input, graph.layout)
        others = find_others(model, trial, axes) if every_output else Others()
        crossings = served_crossings(model, graph)
        model = with_outputs(model, [model.graph.output[0].name])
        expected, steady = _answers(model, trial)
        output = _spec(model.graph.output[0].name, expected)
        _compare_with_original(graph, trial, output.name, expected)
        activation, levels = scale_of(model, expected, options.activation)
        names, unnamed = class_names(graph.labels, output)
        multi_label = graph.multi_label if options.multi_label is None else options.multi_label
        if activation == "none" and not (names or options.activation or multi_label):
            refuse_embedding(model, levels.values(expected) if levels else expected)
        model = model if crossings else free_batch(model, trial, expected)
        offered = plans(model, output, trial, options.split_at, widest)
        if axes:
            offered = for_any_size(offered, model, axes, trial, must_cut=denoised)
        plan, halves = _first_sound(model, offered, others, trial, expected, steady)
    spec = VictimSpec(
        input=graph.input.model_copy(update={"shape": trial.shape[1:]}),
        features=halves.features,
        output=output,
        layout=graph.layout,
        free_size=-1 in graph.image_shape[1:],
        free_axes=axes,
        rows_apart=not crossings,
        probabilities=activation == "softmax",
        sigmoids=activation == "sigmoid",
        multi_label=multi_label,
        levels=levels,
        tapped=halves.tapped,
        class_names=names,
        source_sha256=graph.sha256,
        fingerprint=graph.fingerprint,
    )
    spec = spec.with_notes(*graph.notes, taken, None if steady else _UNSTEADY, scores_note(spec))
    spec = spec.with_notes(plan.note, unnamed, crossings_note(crossings), sizes_note(spec))
    spec = spec.with_notes(_int8_note(model))
    return with_others(Victim(spec, halves.front, halves.back), others, trial)


def _int8_note(model: ModelProto) -> str | None:
    quantised = any(re.search("Quantize|QLinear|Integer", n.op_type) for n in model.graph.node)
    note = (
        "The victim computes in int8. On a CPU without VNNI its products can overflow, so its "
        "answers may differ between machines, as on its own server. Fit on a CPU like the server's."
    )
    return note if quantised else None


def served_crossings(model: ModelProto, graph: VictimGraph) -> list[Crossing]:
    """In the batches that the victim's own server would take."""
    if declared_shape(graph.model.graph.input[0])[0] != -1:
        return find_crossings(model)
    try:
        return find_crossings(
            with_input_shape(model, (-1, *declared_shape(model.graph.input[0])[1:]))
        )
    except CleannError:
        return []  # Its batch is free in name only, and `free_batch` proves any form that it frees.


def _first_sound(
    model: ModelProto,
    offered: Iterable[Plan],
    others: Others,
    trial: Array,
    own: Array,
    steady: bool,
) -> tuple[Plan, Halves]:
    """`own` is the victim's output for `trial`. Unless that is `steady`, no cut can be proved."""
    output = _spec(model.graph.output[0].name, own)
    for plan in offered:
        if plan.point.name == output.name:
            return plan, tap(model, plan, output, others.carried)
        with suppress(CleannError), malformed_as_input_error():
            halves = (
                tap(model, plan, output, others.carried)
                if plan.tapped
                else cut_in_two(model, plan.point, output, trial)
            )
            check_half(halves.back)
            (features,) = Session(halves.front, threads=1)(trial)
            (found,) = Session(halves.back, threads=1)(features)
            same = agree(found, own, model) if steady else plan.tapped
            if same and np.abs(features[:, : halves.tapped]).max() < LARGEST_FEATURE:
                return plan, halves
    raise InputError(
        f"the victim's halves, split at {plan.point.name!r}, do not give its own output: "
        "leave victim.split_at out"
    )


def _spec(name: str, batch: Array) -> TensorSpec:
    return TensorSpec(name=name, dtype=batch.dtype.name, shape=batch.shape[1:])


def _trial(samples: Array, spec: TensorSpec) -> Array:
    """A few samples and one turned round, so that even a single sample gives rows that differ."""
    fits = samples.ndim == len(spec.shape) + 1 and all(
        wanted in (-1, size) for size, wanted in zip(samples.shape[1:], spec.shape, strict=True)
    )
    if not fits or samples.size == 0 or samples.dtype != spec.dtype:
        raise InputError(
            f"the victim takes {spec.dtype} inputs of {list(spec.shape)}, "
            f"but the samples are {samples.dtype} {list(samples.shape)}"
        )
    return np.concatenate([samples[:_PROBE_SAMPLES], np.flip(samples[:1])])


def _answers(model: ModelProto, trial: Array) -> tuple[Array, bool]:
    """The scores, and whether they are the same in another run and another order."""
    session = Session(model.SerializeToString(), threads=1)
    (scores,) = session(trial)
    # Minus infinity rules a class out, which is sound so long as one is left.
    if not np.isfinite(scores.reshape(len(trial), -1).max(axis=1)).all():
        raise InputError("the victim gives NaN or infinity for the images: check `preprocess`")
    return scores, agree(session(trial[::-1].copy())[0][::-1], scores, model)


def _compare_with_original(graph: VictimGraph, trial: Array, name: str, scores: Array) -> None:
    names = [output.name for output in graph.model.graph.output]
    if graph.original is None or name not in names:
        return
    rows = max(declared_shape(graph.model.graph.input[0])[0], 1)
    results = [graph.original(filled(image[None], rows))[names.index(name)] for image in trial]
    original = [result.reshape(rows, *scores.shape[1:])[0] for result in results]
    if not agree(scores, np.stack(original), graph.model):
        raise InputError(
            "the PyTorch model and its conversion to ONNX give different outputs: "
            "its forward pass must not keep state, draw random numbers or leave PyTorch"
        )
