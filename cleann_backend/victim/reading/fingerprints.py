"""Tell whether a model's file holds the victim that a shield was fit on."""

import hashlib
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
from onnx import (
    AttributeProto,
    GraphProto,
    ModelProto,
    NodeProto,
    TensorProto,
    numpy_helper,
)

from cleann_backend.errors import CleannError
from cleann_backend.victim.cutting.agreement import agree
from cleann_backend.victim.graphs import parts, subgraphs
from cleann_backend.victim.reading.files import parse, read_onnx, stored_apart
from cleann_backend.victim.reading.pytorch_files import is_archive
from cleann_backend.victim.safety.validity import malformed_as_input_error
from cleann_backend.victim.session import Session
from cleann_backend.victim.spec import Victim

_ONNX, _PYTORCH = "onnx:", "pytorch:"
_PROBES = 4


def same_weights(victim: Victim, file: Path) -> bool | None:
    """None if there is no telling, as between an ONNX file and a TorchScript one."""
    spec, archive = victim.spec, is_archive(file)
    if spec.fingerprint and spec.fingerprint.startswith(_PYTORCH) == archive:
        found = archive_fingerprint(file) if archive else graph_fingerprint(read_onnx(file))
        return found == spec.fingerprint
    if spec.fingerprint is None and spec.source_sha256 == file_sha256(file):
        return archive or _holds_side_files(victim, file)
    if archive:
        # Only an ONNX file's scores keep a name of their own.
        converted = spec.fingerprint is None and spec.output.name.startswith("output")
        return False if converted and spec.source_sha256 else None
    return _answers_alike(victim, file)


def same_source(one: Victim, other: Victim) -> bool:
    """Whether two shields were fit on the same weights. A PyTorch module left only its halves."""
    for fact in "fingerprint", "source_sha256":
        if all(found := [getattr(victim.spec, fact) for victim in (one, other)]):
            return found[0] == found[1]
    return (one.front, one.back) == (other.front, other.back)


def graph_fingerprint(model: ModelProto) -> str:
    """Of the operators, their wiring and the weights. Names and metadata play no part."""
    digest = hashlib.sha256()
    with malformed_as_input_error():
        numbers: dict[str, int] = {}
        functions = (_describe_nodes(list(each.node), {}, numbers) for each in model.functions)
        for pieces in _describe_graph(model.graph, numbers), *functions:
            for piece in pieces:
                digest.update(b"%d:" % len(piece))
                digest.update(piece)
    return _ONNX + digest.hexdigest()


def archive_fingerprint(path: Path) -> str:
    """Of a PyTorch file's code and weights. Its own name and its debugging notes play no part."""
    digest = hashlib.sha256()
    with malformed_as_input_error(), zipfile.ZipFile(path) as archive:
        for member in sorted(archive.namelist()):
            if not member.endswith((".debug_pkl", "serialization_id")):
                digest.update("/".join(PurePosixPath(member).parts[1:]).encode())
                with archive.open(member) as file:
                    digest.update(hashlib.file_digest(file, "sha256").digest())  # type: ignore[call-overload]
    return _PYTORCH + digest.hexdigest()


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _describe_graph(graph: GraphProto, numbers: dict[str, int]) -> Iterator[bytes]:
    weights = {tensor.name: tensor for tensor in graph.initializer}
    yield from _describe_nodes(list(graph.node), weights, numbers)
    yield from map(_contents, weights.values())  # Those that only a branch reads.


def _describe_nodes(
    nodes: list[NodeProto], unread: dict[str, TensorProto], numbers: dict[str, int]
) -> Iterator[bytes]:
    """A tensor goes by the order in which it is first met."""
    for node in nodes:
        yield node.op_type.encode()
        for name in (*node.input, *node.output):
            yield b"%d" % numbers.setdefault(name, len(numbers))
            if name in unread:
                yield _contents(unread.pop(name))
        for attribute in sorted(node.attribute, key=lambda each: each.name):
            if attribute.type == AttributeProto.TENSOR:
                yield _contents(attribute.t)
            elif attribute.type != AttributeProto.GRAPH:
                yield attribute.SerializeToString()
        for graph in subgraphs(node):
            yield from _describe_graph(graph, numbers)


def _contents(tensor: TensorProto) -> bytes:
    """A digest that is the same in whichever of ONNX's fields the values lie."""
    values = tensor.raw_data or b"\0".join(tensor.string_data)
    if not values and tensor.data_type != TensorProto.STRING:
        values = numpy_helper.from_array(numpy_helper.to_array(tensor)).raw_data
    return f"{tensor.data_type}{list(tensor.dims)}".encode() + hashlib.sha256(values).digest()


def _holds_side_files(victim: Victim, file: Path) -> bool:
    """Formats 1 and 2 kept a checksum of the main file alone, but their halves have the rest."""
    apart = {tensor.name for tensor in stored_apart(parse(file.read_bytes()))}
    if not apart:
        return True
    halves = parse(victim.front), parse(victim.back)
    kept = [tensor for half in halves for tensor in half.graph.initializer if tensor.name in apart]
    present = {_contents(part) for part in parts(read_onnx(file)) if isinstance(part, TensorProto)}
    return present.issuperset(map(_contents, kept))


def _answers_alike(victim: Victim, file: Path) -> bool | None:
    """For a shield that was fit on another form of the model, which leaves nothing to compare."""
    from cleann_backend.victim import check_half, load_victim, split
    from cleann_backend.victim.spec import VictimOptions

    spec = victim.spec
    noise = np.random.default_rng(0).random((_PROBES, *spec.input.shape))
    trial = (noise * 255 if spec.input.dtype == "uint8" else noise).astype(spec.input.dtype)
    try:
        graph = load_victim(file, VictimOptions(layout=spec.layout), False, spec.image_shape)
        named = any(value.name == spec.output.name for value in graph.model.graph.output)
        other = split(graph, trial, VictimOptions(output=spec.output.name if named else None))
        scores = []
        for each in victim, other:
            check_half(each.front)
            check_half(each.back)
            features = Session(each.front, threads=1)(trial)[0]
            scores.append(Session(each.back, threads=1)(features)[0].reshape(_PROBES, -1))
    except CleannError:
        return None
    return agree(scores[0], scores[1], graph.model)
