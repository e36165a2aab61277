"""Finds the version of a model whose weights a shield was fit on."""

from cleann_backend.errors import InputError
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.victim.reading.fingerprints import same_weights
from cleann_backend.victim.reading.model_folder import ModelFolder
from cleann_backend.victim.spec import Victim


def version_for(
    victim: Victim, folder: ModelFolder, served: Facts | None, current: int, chosen: int | None
) -> tuple[int, str | None]:
    """The version to serve the shield as, and a warning if its weights could not be checked.

    `current` is the version that answers now. Raises `InputError` if the weights are others.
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
                return version, None
            case None:
                unknown.append(version)
    if not unknown:
        raise InputError(
            f"The shield was fit on other weights than {folder.path} holds, as version "
            f"{' or '.join(map(str, sorted(order)))}, so its answers would not be that model's. "
            f"Fit on {folder.path}, or add the shield's victim to it as a new version."
        )
    same_as_served = served and served.victim.fingerprint == victim.spec.fingerprint
    version = current if current in unknown and (same_as_served or not served) else max(unknown)
    if same_as_served and version == current:
        return version, None
    if not any(
        path.is_file() and path.stat().st_size for path in (folder.path / str(version)).iterdir()
    ):
        return version, None  # A shield that took no model's place has no weights to differ from.
    return version, (
        f"the weights of version {version} cannot be compared with the shield's victim, and are "
        "taken to be the same; if the shield is of another version, give --model-version"
    )


def _holds(victim: Victim, folder: ModelFolder) -> bool | None:
    try:
        file = folder.model_file()
    except InputError:
        return None
    return same_weights(victim, file)
