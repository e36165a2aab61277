"""A shield on disk: `shield.json`, and the weights and models whose checksums it holds."""

import hashlib
import json
from dataclasses import MISSING, fields
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import numpy as np
import safetensors.numpy
from pydantic import AwareDatetime, Field, ValidationError

from cleann_backend.analysis.calibration import Limit
from cleann_backend.analysis.decision.policy import Policy
from cleann_backend.analysis.detectors import DETECTORS, Witness
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.analysis.learned.baseline import Baseline
from cleann_backend.analysis.learned.lesson import Evidence, Lesson
from cleann_backend.analysis.learned.trigger import Trigger
from cleann_backend.arrays import Arrays, Record
from cleann_backend.errors import InputError
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.shield import old_formats
from cleann_backend.shield.folder import MANIFEST, read_file, write_folder
from cleann_backend.stages import Blueprint
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.second_model import SecondModel
from cleann_backend.stages.summary import FitSummary
from cleann_backend.victim.spec import Victim, VictimSpec
from cleann_backend.witness import OnnxEncoder, PatchEncoder, WitnessEncoder
from cleann_backend.witness.hard_look import HardLook

FORMAT_VERSION = 4
QUICK, HARD = "eye", "hard_eye"
"""What the names of each encoder's arrays begin with."""
PARTS = ("weights", "victim_front", "victim_back")
ENCODER, HARD_LOOK = "witness", "hard_look"
SECOND, SECOND_HALVES = "second_model", ("second_front", "second_back")
PROBES = "probes."
MOST_MANIFEST_BYTES = 16 << 20
MOST_FILE_BYTES = 4 << 30

Part = TypeVar("Part")
Lessons = tuple[tuple[Annotated[str, Field(pattern="^[0-9a-f]{8}$")], Evidence], ...]


class SecondModelFacts(Record):
    name: str
    spec: VictimSpec
    preprocess: Preprocess


class Manifest(Record):
    format_version: int
    config: FitConfig
    victim: VictimSpec
    detectors: tuple[str, ...]
    limits: dict[str, Limit]
    layers_width: int
    summary: FitSummary
    policy: Policy
    encoders: dict[str, str]
    """The name of each of the witness's encoders in ONNX, by the part that holds it."""
    lessons: Lessons
    """The ID and evidence of each learned trigger, the oldest first."""
    forgotten: dict[int, AwareDatetime]
    spent: tuple[int, ...] = ()
    barred: Lessons = ()
    second_model: SecondModelFacts | None = None
    sha256: dict[str, str]


def save_blueprint(blueprint: Blueprint, path: str | PathLike[str]) -> None:
    parts: dict[str, Any] = {detector.name: detector for detector in blueprint.detectors}
    parts["pixels"] = blueprint.pixels
    for at, each in enumerate(lessons := blueprint.known_triggers):
        parts |= {f"lesson-{at}": each, _pattern_name(at, len(lessons)): each.pattern}
    for each in blueprint.barred:
        parts |= {f"barred-{each.id}": each, f"barred-{each.id}-pattern": each.pattern}
    if blueprint.baseline:
        parts["baseline"] = blueprint.baseline
    if blueprint.encoder:
        parts[QUICK] = blueprint.encoder
    encoders = {ENCODER: blueprint.encoder} if isinstance(blueprint.encoder, OnnxEncoder) else {}
    if look := blueprint.hard_look:
        parts |= {HARD_LOOK: look, HARD: look.encoder, "hard_witness": look.witness}
        encoders[HARD_LOOK] = look.encoder
    if second := blueprint.second_model:
        parts[SECOND] = second
    weights = {
        f"{name}.{field.name}": np.asarray(getattr(part, field.name), order="C")
        for name, part in parts.items()
        for field in fields(part)
        if isinstance(getattr(part, field.name), np.ndarray | np.generic | int | float)
    }
    weights |= {PROBES + name: np.ascontiguousarray(t) for name, t in blueprint.probes.items()}
    contents = {
        "weights": safetensors.numpy.save(weights),
        "victim_front": blueprint.victim.front,
        "victim_back": blueprint.victim.back,
    }
    contents |= {part: encoder.model for part, encoder in encoders.items()}
    facts = None
    if second:
        contents |= zip(SECOND_HALVES, (second.network.front, second.network.back), strict=True)
        facts = SecondModelFacts(
            name=second.name, spec=second.network.spec, preprocess=second.preprocess
        )
    manifest = Manifest(
        format_version=FORMAT_VERSION,
        config=blueprint.config,
        victim=blueprint.victim.spec,
        detectors=tuple(detector.name for detector in blueprint.detectors),
        limits=dict(blueprint.limits),
        layers_width=blueprint.layers_width,
        summary=blueprint.summary,
        policy=blueprint.policy,
        encoders={part: encoder.name for part, encoder in encoders.items()},
        lessons=tuple((each.id, each.evidence) for each in blueprint.known_triggers),
        forgotten=dict(blueprint.forgotten),
        spent=blueprint.spent,
        barred=tuple((each.id, each.evidence) for each in blueprint.barred),
        second_model=facts,
        sha256={part: _sha256(data) for part, data in contents.items()},
    )
    document = manifest.model_dump(mode="json")
    text = json.dumps(document | {"checksum": _checksum(document)}, indent=2) + "\n"
    files = {_file_name(part, manifest.sha256[part]): data for part, data in contents.items()}
    write_folder(Path(path), files, text.encode())


def load_blueprint(path: str | PathLike[str]) -> Blueprint:
    folder = Path(path)
    document = _read_document(folder)
    try:
        contents = {part: _read_part(folder, part, document["sha256"][part]) for part in PARTS}
        weights = old_formats.migrated_weights(safetensors.numpy.load(contents["weights"]))
        manifest = Manifest.model_validate(old_formats.migrated(document, weights))
        for part in manifest.sha256.keys() & {ENCODER, HARD_LOOK, *SECOND_HALVES}:
            contents[part] = _read_part(folder, part, manifest.sha256[part])
        return _blueprint(manifest, contents, weights)
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
        raise _damaged(folder / MANIFEST, cause) from None
    except (KeyError, TypeError) as error:
        raise _damaged(folder / MANIFEST, f"it does not account for {error}") from None
    except safetensors.SafetensorError as error:
        file = _file_name("weights", document["sha256"]["weights"])
        raise _damaged(folder / file, str(error)) from None


def _read_document(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.exists():
        raise InputError(f"{folder} is not a shield: it has no {MANIFEST}. `cleann fit` makes one.")
    text = read_file(path, MOST_MANIFEST_BYTES)
    try:
        document = json.loads(text)
        version, checksum = int(document["format_version"]), document.pop("checksum", None)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise _damaged(path, "it is not a shield's JSON") from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}. "
            "Upgrade cleann-backend."
        )
    if checksum != _checksum(document):
        raise _damaged(path, "its checksum does not match")
    return document


def _read_part(folder: Path, part: str, sha256: object) -> bytes:
    if not (isinstance(sha256, str) and sha256.isalnum()):
        raise _damaged(folder / MANIFEST, f"{part} has no checksum")
    path = folder / _file_name(part, sha256)
    data = read_file(path, MOST_FILE_BYTES)
    if _sha256(data) != sha256:
        raise _damaged(path, "its checksum does not match")
    return data


def _blueprint(manifest: Manifest, contents: dict[str, bytes], weights: Arrays) -> Blueprint:
    offered: tuple[Any, ...] = (*DETECTORS, *old_formats.DETECTORS)
    kinds = {kind.name: kind for kind in offered}
    known = (
        _lesson(f"lesson-{at}", _pattern_name(at, len(manifest.lessons)), *facts, weights)
        for at, facts in enumerate(manifest.lessons)
    )
    barred = (
        _lesson(f"barred-{id}", f"barred-{id}-pattern", id, evidence, weights)
        for id, evidence in manifest.barred
    )
    return Blueprint(
        victim=Victim(manifest.victim, contents["victim_front"], contents["victim_back"]),
        config=manifest.config,
        detectors=tuple(_rebuild(kinds[name], name, weights) for name in manifest.detectors),
        limits=manifest.limits,
        pixels=_rebuild(PixelStatistics, "pixels", weights),
        summary=manifest.summary,
        policy=manifest.policy,
        layers_width=manifest.layers_width,
        encoder=_encoder(manifest, contents, weights),
        hard_look=_hard_look(manifest, contents, weights),
        baseline=_rebuild(Baseline, "baseline", weights) if "baseline.rows" in weights else None,
        known_triggers=tuple(known),
        forgotten=manifest.forgotten,
        spent=manifest.spent,
        second_model=_second_model(manifest, contents, weights),
        barred=tuple(barred),
        probes={
            key.removeprefix(PROBES): weights[key] for key in weights if key.startswith(PROBES)
        },
    )


def _encoder(
    manifest: Manifest, contents: dict[str, bytes], weights: Arrays
) -> WitnessEncoder | None:
    if manifest.summary.witness is None:
        return None
    if ENCODER in contents:
        name, model = manifest.encoders[ENCODER], contents[ENCODER]
        return _rebuild(OnnxEncoder, QUICK, weights, name=name, model=model)
    return _rebuild(PatchEncoder, QUICK, weights)


def _hard_look(manifest: Manifest, contents: dict[str, bytes], weights: Arrays) -> HardLook | None:
    if HARD_LOOK not in contents:
        return None
    name, model = manifest.encoders[HARD_LOOK], contents[HARD_LOOK]
    encoder = _rebuild(OnnxEncoder, HARD, weights, name=name, model=model)
    witness = _rebuild(Witness, "hard_witness", weights)
    return _rebuild(HardLook, HARD_LOOK, weights, encoder=encoder, witness=witness)


def _second_model(
    manifest: Manifest, contents: dict[str, bytes], weights: Arrays
) -> SecondModel | None:
    if not (facts := manifest.second_model):
        return None
    network = Victim(facts.spec, *(contents[half] for half in SECOND_HALVES))
    return _rebuild(
        SecondModel, SECOND, weights, name=facts.name, network=network, preprocess=facts.preprocess
    )


def _lesson(part: str, pattern: str, id: str, evidence: Evidence, weights: Arrays) -> Lesson:
    trigger = _rebuild(Trigger, pattern, weights)
    return _rebuild(Lesson, part, weights, id=id, pattern=trigger, evidence=evidence)


def _pattern_name(place: int, count: int) -> str:
    """Patterns are numbered from the newest."""
    return f"trigger-{age}" if (age := count - 1 - place) else "trigger"


def _rebuild(kind: type[Part], part: str, weights: Arrays, /, **given: Any) -> Part:
    """A field that has a default may be missing."""
    for field in fields(cast(Any, kind)):
        key, needed = f"{part}.{field.name}", field.default is field.default_factory is MISSING
        if field.name not in given and (needed or key in weights):
            given[field.name] = weights[key] if weights[key].ndim else weights[key].item()
    return kind(**given)


def _file_name(part: str, sha256: str) -> str:
    """Named by content, so that a new shield's files can lie beside the old one's."""
    return f"{part}-{sha256[:12]}.{'safetensors' if part == 'weights' else 'onnx'}"


def _checksum(document: object) -> str:
    """Of the meaning and not the bytes, so that a checkout's line endings do no harm."""
    return _sha256(json.dumps(document, sort_keys=True).encode())


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Restore the shield, or fit it again.")
