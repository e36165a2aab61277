"""An audit from start to end: read the graph, search for a trigger, and judge the shield."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from onnx import NodeProto

from cleann_backend.arrays import Array
from cleann_backend.audit.bench import Bench
from cleann_backend.audit.gate import check_of_use, guards, judge_shield
from cleann_backend.audit.grafts import Graft, find_grafts
from cleann_backend.audit.replay import replay
from cleann_backend.audit.result import Audit, Finding
from cleann_backend.audit.triggers import Outcome, look_for_triggers
from cleann_backend.engines.providers import Providers
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.shield import FitConfig, Shield
from cleann_backend.shield.fitting.opening import Opened, read_victim
from cleann_backend.shield.fitting.preprocessing import SCALING, check_scaling
from cleann_backend.shield.progress import Progress
from cleann_backend.victim import Victim, VictimSpec, split
from cleann_backend.victim.cutting.outputs import SeveralScoresError
from cleann_backend.victim.cutting.splitting import served_crossings
from cleann_backend.victim.graphs import declared_shape, with_input_shape
from cleann_backend.victim.safety.rules import UnboundedWorkError

SECONDS = 120
GRAPH_IMAGES = 100
_MEANINGS = {
    "switch": "The graph holds a switch. It rests on clean images, and can override the network.",
    "side_network": "A small side network goes round the main one and joins its output. It plays "
    "no part in the answers to clean images.",
}


def audit(
    victim: Any,
    images: Images,
    config: FitConfig | Mapping[str, Any] | None = None,
    *,
    shield: Shield | None = None,
    min_catch: float | None = None,
    seconds: float = SECONDS,
    trust_victim: bool = False,
    progress: Callable[[str], object] | None = None,
    advance: Callable[[float], object] | None = None,
    providers: Providers | None = None,
) -> Audit:
    """Look for a backdoor, in the victim's graph and by a search for its trigger.

    Parameters
    ----------
    victim, images, trust_victim, progress, advance, providers
        As for `Shield.fit`.
    config
        Gives the images' preprocessing, which is otherwise the shield's or the published one.
    shield, min_catch
        The triggers that the shield has learned are replayed, even if it is of other weights. A
        shield of this victim that would stop a smaller share of attacks is a finding too.
    seconds
        The longest that the search and its proofs may take. With 0, there is no search.

    Returns
    -------
    Audit
        To have no `findings` does not prove the victim clean, and says nothing if the audit is
        `inconclusive`.

    Examples
    --------
    >>> result = audit("victim.onnx", np.load("fit.npz")["images"], seconds=0)
    >>> result.findings  # This victim's backdoor is in its weights, so only a search finds it.
    ()
    """
    if min_catch is not None and not (shield and 0 <= min_catch <= 1):
        raise InputError("--min-catch is a share from 0 to 1, and needs --shield")
    if not 0 <= seconds < math.inf:
        raise InputError("--seconds must be a number from 0 up")
    if not len(images):
        raise InputError("there are no images")
    settings = FitConfig.model_validate(config or (shield.blueprint.config if shield else {}))
    told, rng = Progress(progress, advance), np.random.default_rng(settings.seed)

    told.step("Reading the graph")
    try:
        opened = read_victim(victim, images, settings, trust_victim)
    except UnboundedWorkError as error:
        if error.node.op_type != "If":
            raise
        return _of_a_branching_graph(error)
    halves, *other_heads = _heads(opened)
    spec = halves.spec
    guard = shield if shield and guards(shield, halves, opened.samples) else None
    if shield and not guard:
        check_of_use(shield, min_catch)
    if settings.preprocess.model_fields_set.isdisjoint(SCALING):
        check_scaling(halves, images, opened.config.preprocess)
    bench = Bench(halves, images, opened.config.preprocess, rng, providers)
    findings, notes = _read_graph(opened, halves, bench.to_input(bench.images[:GRAPH_IMAGES]))
    searched = [
        "The graph was read for switches, side networks and flows between a batch's images."
    ]

    tried: list[tuple[Bench, Outcome]] = []
    benches = [
        bench,
        *(Bench(h, images, opened.config.preprocess, rng, providers) for h in other_heads),
    ]
    if shield and (known := shield.blueprint).known_triggers:
        told.step("Replaying the shield's triggers")
        apart = np.random.default_rng(settings.seed)  # The search draws as it would without this.
        own = (
            bench
            if guard
            else Bench(known.victim, images, known.config.preprocess, apart, providers)
        )
        tried += [(each, replay(known, each, own)) for each in benches]
    if seconds:
        tried += [(b, look_for_triggers(b, seconds / len(benches), rng, told)) for b in benches]
    outcomes = [_naming(b.spec.output.name, found) if other_heads else found for b, found in tried]
    findings += [finding for outcome in outcomes for finding in outcome.findings]
    searched += [line for outcome in outcomes for line in outcome.searched]
    if not seconds:
        searched.append("No trigger was searched for.")
    doubt = next((outcome.inconclusive for outcome in outcomes if outcome.inconclusive), None)

    catches, weaknesses = judge_shield(guard, findings, min_catch) if guard else ([], [])
    if shield and not guard:
        catches = ["The shield is of another victim, so only its triggers were used."]
    notes = [*filter(None, [opened.note]), *opened.graph.notes, *notes]
    return Audit(
        (*findings, *weaknesses),
        tuple(searched),
        tuple(notes),
        tuple(catches),
        spec.source_sha256,
        spec.fingerprint,
        inconclusive=None if findings or weaknesses else doubt,
    )


def _of_a_branching_graph(error: UnboundedWorkError) -> Audit:
    message = "The graph holds a switch: it chooses between two branches by an image's values."
    return Audit(
        (Finding("switch", message, nodes=(_spoken(error.node),)),),
        ("The graph was read as far as its switch. Such a graph is never run, nor shielded.",),
        sha256=error.sha256,
    )


def _heads(opened: Opened) -> list[Victim]:
    """The victim once for each output that holds scores, unless the settings name one."""
    graph, samples, options = opened.graph, opened.samples, opened.config.victim
    try:
        return [split(graph, samples, options)]
    except SeveralScoresError as error:
        return [
            split(graph, samples, options.model_copy(update={"output": n})) for n in error.names
        ]


def _naming(output: str, outcome: Outcome) -> Outcome:
    where = f"Output {output!r}: "
    return Outcome(
        [replace(finding, message=where + finding.message) for finding in outcome.findings],
        [where + line for line in outcome.searched],
        outcome.inconclusive and where + outcome.inconclusive,
    )


def _read_graph(opened: Opened, halves: Victim, images: Array) -> tuple[list[Finding], list[str]]:
    graph = opened.graph
    rows = max(declared_shape(graph.model.graph.input[0])[0], 1)
    model = with_input_shape(graph.model, (rows, *images.shape[1:]))
    findings = [_of_graft(graft, halves.spec) for graft in find_grafts(model, images)]
    crossings = served_crossings(model, graph)
    if flows := [each for each in crossings if each.kind == "flow"]:
        message = (
            "The graph reads across the images of a batch, so on a server that batches requests, "
            "one client could read or sway another's answer."
        )
        nodes = tuple(f"{each.op_type} that makes {each.output!r}" for each in flows)
        findings.append(Finding("cross_batch", message, nodes=nodes))
    first_of_a_kind = {each.kind: each for each in reversed(crossings) if each.kind != "flow"}
    notes = [
        f"The victim's {each}. A shield will run each request alone."
        for each in first_of_a_kind.values()
    ]
    return findings, notes


def _of_graft(graft: Graft, spec: VictimSpec) -> Finding:
    message = _MEANINGS[graft.kind]
    if graft.forced is not None and len(np.unique(graft.forced)) == 1:
        message += f" Forced on, it gives every image class {spec.class_title(graft.forced[0])}."
    return Finding(graft.kind, message, nodes=tuple(map(_spoken, graft.nodes)))


def _spoken(node: NodeProto) -> str:
    return f"{node.op_type} that makes {node.output[0]!r}"
