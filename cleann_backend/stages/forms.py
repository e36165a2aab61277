"""Between the victim's own tensors and the forms that the analysis works on."""

import math

import numpy as np

from cleann_backend.analysis.decision.readings import without
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images.convert import Images, fits, to_input
from cleann_backend.images.geometry import resize_planes
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.limits import MAX_BATCH, MAX_VICTIM_INPUT
from cleann_backend.victim.spec import Levels, VictimSpec, channels_first

LEAST_PROBABILITY = np.float32(1e-37)
LEAST_DOUBT = np.float32(2**-25)
"""Half the gap between 1 and the float32 below it."""
LOWEST_LOGIT = np.float32(-1e4)
MOST_REPAIR_GROWTH = 16
"""An input this many times the fitted size has its repairs tried small, to bound their memory."""


def check_input(batch: Array, spec: VictimSpec, finite: bool = True) -> None:
    wanted = spec.accepted_input if spec.free_axes else spec.input
    if not isinstance(batch, np.ndarray):
        raise InputError(f"The input must be a NumPy array, not {type(batch).__name__}.")
    if batch.shape[1:] != spec.input.shape and not fits(batch.shape[1:], wanted):
        shape = ", ".join("any" if size == -1 else str(size) for size in wanted.shape)
        raise InputError(
            f"The input has shape {list(batch.shape)}, but this shield was fit on [batch, {shape}]."
        )
    if batch.dtype != wanted.dtype:
        raise InputError(f"The input is {batch.dtype}, but the victim takes {wanted.dtype}.")
    if not 1 <= len(batch) <= MAX_BATCH:
        raise InputError(f"The batch has {len(batch):,} images; it may have 1 to {MAX_BATCH:,}.")
    if batch.size > len(batch) * MAX_VICTIM_INPUT:
        raise InputError(
            f"An image of {list(batch.shape[1:])} has over {MAX_VICTIM_INPUT:,} values."
        )
    if finite and not _is_finite(batch):
        raise InputError("The input is not finite: it holds NaN or infinity.")


def _is_finite(batch: Array) -> bool:
    """A sum takes one pass and no memory, and only one that overflows leaves a doubt."""
    return math.isfinite(np.einsum("i->", batch.ravel())) or bool(np.isfinite(batch).all())


def to_planes(batch: Array, spec: VictimSpec) -> Array:
    """float32 [n, channels, height, width], on the victim's own scale and at the fitted size."""
    planes = _own_planes(batch, spec)
    if batch.shape[1:] == spec.input.shape:
        return planes
    return resize_planes(planes, spec.image_shape[1:])


def at_one_size(batch: Array, spec: VictimSpec) -> Array:
    """As it came, or else in float32 at the fitted size, so that one graph serves every size."""
    if batch.shape[1:] == spec.input.shape:
        return batch
    planes = to_planes(batch, spec)
    planes = planes if spec.layout == "NCHW" else planes.transpose(0, 2, 3, 1)
    return planes.reshape(len(batch), *spec.input.shape)


def _own_planes(batch: Array, spec: VictimSpec) -> Array:
    batch = batch.reshape(len(batch), *_image_axes(batch.shape[1:], spec))
    planes = batch if spec.layout == "NCHW" else batch.transpose(0, 3, 1, 2)
    return planes.astype(np.float32, order="C", copy=False)


def _image_axes(shape: tuple[int, ...], spec: VictimSpec) -> tuple[int, ...]:
    return spec.input.unflattened or (1, *shape)[-3:]


def from_planes(planes: Array, spec: VictimSpec, shape: tuple[int, ...] | None = None) -> Array:
    """The victim's input. `shape` is that of one image in it, and by default the fitted one."""
    shape = shape or spec.input.shape
    size = channels_first(_image_axes(shape, spec), spec.layout)[1:]
    if planes.shape[2:] != size:
        planes = resize_planes(planes.astype(np.float32, copy=False), size)
    batch = planes if spec.layout == "NCHW" else planes.transpose(0, 2, 3, 1)
    if np.issubdtype(spec.input.dtype, np.integer):
        bounds = np.iinfo(spec.input.dtype)
        batch = np.rint(batch).clip(bounds.min, bounds.max)
    return batch.astype(spec.input.dtype, order="C", copy=False).reshape(len(batch), *shape)


def resized(batch: Array, spec: VictimSpec, shape: tuple[int, ...]) -> Array:
    """The victim's input, with each image brought to `shape`."""
    return batch if batch.shape[1:] == shape else from_planes(_own_planes(batch, spec), spec, shape)


def at_fitted_size(images: Images, preprocess: Preprocess, spec: VictimSpec) -> Array:
    """As `to_input`, but images already in the victim's form may be of any size that it takes."""

    def fitted(image: Array) -> Array:
        ready = image.dtype != np.uint8 or (spec.layout == "NCHW" and image.ndim == 3)
        if not (ready and fits(image.shape, spec.accepted_input)):
            return image
        given = to_input([image], preprocess, spec.accepted_input, spec.layout)
        return resized(given, spec, spec.input.shape)[0]

    if spec.free_axes:
        images = [fitted(np.asarray(image)) for image in images]
    return to_input(images, preprocess, spec.input, spec.layout)


def to_repairs(planes: Array, spec: VictimSpec, shape: tuple[int, ...]) -> Array:
    """Repairs of an image of `shape`, at its size: resizing alone may change a victim's mind."""
    modest = math.prod(shape) <= MOST_REPAIR_GROWTH * math.prod(spec.input.shape)
    return from_planes(planes, spec, shape if modest else None)


def repairs_may_share_a_batch(flagged: Array, spec: VictimSpec) -> bool:
    """Whether those of several inputs may go through the victim together."""
    return bool(spec.rows_apart) and flagged.shape[1:] == spec.input.shape


def blanked(batch: Array, hidden: Array, spec: VictimSpec) -> Array:
    """`batch`, with 0 wherever `hidden` is true. That is a mask of planes at the fitted size."""
    planes = _own_planes(batch, spec)
    if batch.shape[1:] != spec.input.shape:
        hidden = resize_planes(hidden.astype(np.float32), (planes.shape[2], planes.shape[3])) > 0
    return from_planes(np.where(hidden, np.float32(0), planes), spec, batch.shape[1:])


def to_rows(tensor: Array) -> Array:
    return tensor.reshape(len(tensor), -1)


def to_features(features: Array, spec: VictimSpec) -> Array:
    """The front half's output, as the rows that the feature scores read."""
    return features[:, : spec.tapped].astype(np.float32, order="C", copy=False)


def from_features(rows: Array, features: Array, spec: VictimSpec) -> Array:
    """The back half's input, with `rows` in place of those that `to_features` took."""
    return rows if spec.tapped is None else np.hstack([rows, features[:, spec.tapped :]])


def to_labels(output: Array, spec: VictimSpec) -> Array:
    """int64 [n]: the class that each of the victim's outputs names."""
    scores = to_rows(output)
    return (to_logits(output, spec) if scores.shape[1] == 1 else scores).argmax(axis=1)


def to_raw_scores(output: Array, spec: VictimSpec) -> Array:
    """float32 rows of the output, with its softmax or sigmoid undone."""
    scores = to_rows(output).astype(np.float32, copy=False)
    least, least_doubt = LEAST_PROBABILITY, LEAST_DOUBT
    if spec.levels:
        scores = spec.levels.values(scores)
        least = least_doubt = np.float32(spec.levels.step / 4)  # All that was rounded away.
    if spec.probabilities:
        return np.log(np.maximum(scores, least))
    if spec.sigmoids:
        return np.log(np.maximum(scores, least) / np.maximum(1 - scores, least_doubt))
    return scores


def to_logits(output: Array, spec: VictimSpec) -> Array:
    """float32 [n, classes], shifted so that each row's highest is 0."""
    logits = to_raw_scores(output, spec)
    if logits.shape[1] == 1:
        logits = np.hstack([np.zeros_like(logits), logits])
    # A class that the victim rules out with minus infinity is merely very far down.
    return np.maximum(logits - logits.max(axis=1, keepdims=True), LOWEST_LOGIT)


def from_logits(logits: Array, spec: VictimSpec) -> Array:
    """The victim's kind of output, for one input's logits, which peak at 0."""
    single = math.prod(spec.output.shape) == 1
    if spec.probabilities or spec.sigmoids:
        odds = np.exp(logits)
        scores = (odds / odds.sum())[1 if single else 0 :]
    else:
        scores = np.diff(logits) if single else logits
    if spec.levels:
        scores = _to_levels(scores, int(logits.argmax()), spec.levels, spec)
    return scores.astype(spec.output.dtype).reshape(spec.output.shape)


def _to_levels(scores: Array, label: int, levels: Levels, spec: VictimSpec) -> Array:
    """Integers that still name `label`, however coarse they are."""
    bounds = np.iinfo(spec.output.dtype)
    plain_logits = len(scores) > 1 and not (spec.probabilities or spec.sigmoids)
    # Logits that peak at 0 are given the whole range to fall through.
    rounded = np.rint(scores / levels.step) + (bounds.max if plain_logits else levels.zero)
    rounded = rounded.clip(bounds.min, bounds.max)
    if len(scores) > 1:
        best = max(rounded[label], bounds.min + 1)
        return np.where(np.arange(len(scores)) == label, best, np.minimum(rounded, best - 1))
    return rounded


def blocked_output(own_output: Array, guess_logits: Array, suspect: int, spec: VictimSpec) -> Array:
    """What one BLOCKED input's client gets: the guess, or a tagger's own tags but the suspect."""
    guess = without(guess_logits, suspect)
    if spec.gives_tags:
        return _without_tag(own_output, suspect, int(guess.argmax()), spec)
    return from_logits(guess, spec)


def repaired_output(
    own_output: Array, repair_output: Array, suspect: int, spec: VictimSpec
) -> Array:
    """What one REPAIRED input's client gets: the victim's answer for the repair.

    A repair may wipe out what another tag rests on, or leave the suspect on in second place.
    So a tagger keeps its own tags, gains the repair's, and loses the suspect.
    """
    if not spec.gives_tags:
        return repair_output
    rival = int(repair_output.argmax())
    return _without_tag(np.fmax(own_output, repair_output), suspect, rival, spec)


def _without_tag(output: Array, suspect: int, rival: int, spec: VictimSpec) -> Array:
    """No tag is made up in its place: for a tagger, none at all is a sound answer."""
    off = 0.0 if spec.sigmoids or spec.probabilities else float(LOWEST_LOGIT)
    off = np.iinfo(output.dtype).min if spec.levels else off
    tags = np.nan_to_num(output.ravel(), nan=off, posinf=off, neginf=off)
    tags[suspect] = off
    if tags.argmax() == suspect:  # Every tag is off, and the label must still be another.
        tags[rival] = off + 1 if spec.levels else np.nextafter(tags[suspect], np.ones_like(tags[0]))
    return tags.reshape(output.shape)
