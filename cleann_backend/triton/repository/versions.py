"""Finds the version of a model whose weights a shield was fit on."""

from cleann_backend.errors import InputError
from cleann_backend.victim.reading.fingerprints import same_weights
from cleann_backend.victim.reading.model_folder import ModelFolder
from cleann_backend.victim.spec import Victim


def version_for(
    victim: Victim, folder: ModelFolder, current: int, chosen: int | None, *, is_served: bool
) -> int:
    """The version to serve the shield as. Raises `InputError` rather than guess.

    `current` is the version that answers now, and `is_served` says that `victim` is the one that
    answers for it. `chosen` is the user's word, which counts where the weights cannot tell.
    """
    if chosen is not None and chosen not in folder.present:
        raise InputError(f"{folder.path} has no version {chosen}: it has {list(folder.present)}.")
    order = (
        list(dict.fromkeys([current, *reversed(folder.present)])) if chosen is None else [chosen]
    )
    unknown = []
    for version in order:
        match _holds(victim, folder.at(version)):
            case True:
                return version
            case None if chosen is not None or (version == current and is_served):
                return version
            case None:
                unknown.append(version)
    if not unknown:
        raise InputError(
            f"The shield was fit on other weights than {folder.path} holds, as version "
            f"{' or '.join(map(str, sorted(order)))}, so its answers would not be that model's. "
            f"Fit on {folder.path}, or add the shield's victim to it as a new version."
        )
    if folder.shielded and not any(_has_files(folder, version) for version in unknown):
        return unknown[0]  # A shield that took no model's place has no weights to differ from.
    raise InputError(
        f"The weights of {folder.path / str(max(unknown))} cannot be compared with those that the "
        "shield was fit on. Put the ONNX file that they were built from in that folder or, if "
        f"you know that they are the same, give --model-version {max(unknown)}."
    )


def _holds(victim: Victim, folder: ModelFolder) -> bool | None:
    """A shield may have been fit on a TorchScript model, or on the ONNX source beside it."""
    found = set()
    for file in folder.readable_files():
        found.add(same_weights(victim, file))
        if True in found:
            return True
    return False if False in found else None


def _has_files(folder: ModelFolder, version: int) -> bool:
    paths = (folder.path / str(version)).rglob("*")
    return any(path.is_file() and path.stat().st_size for path in paths)
