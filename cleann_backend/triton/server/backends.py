"""Name the models that this Triton cannot load, before it buries the reason in its log."""

import re
from collections.abc import Sequence
from pathlib import Path

from cleann_backend.errors import InputError
from cleann_backend.victim.reading.model_folder import read_model_folder


def check_backends(repository: Path, flags: Sequence[str]) -> None:
    """Raise if Triton, given `flags`, would stop at a model for some backend other than Python."""
    words = " ".join(flags)
    if re.search(r"--exit-on-error[= ](?:false|off|0)\b|--backend-directory", words, re.IGNORECASE):
        return
    models = sorted(path.name for path in repository.iterdir() if path.is_dir())
    loaded = re.findall(r"--load-model[= ](\S+)", words)
    if re.search(r"--model-control-mode[= ]explicit", words, re.IGNORECASE) and "*" not in loaded:
        models = [model for model in models if model in loaded]
    foreign = {model: name for model in models if (name := _foreign_backend(repository / model))}
    if foreign:
        needs = ", ".join(f"{model} needs {backend}" for model, backend in foreign.items())
        raise InputError(
            f"This Triton has the Python backend alone, and {needs}. Serve the repository from "
            "NVIDIA's image, or load only the shield: -- --model-control-mode=explicit "
            "--load-model=NAME --load-model=NAME_verdicts"
        )


def _foreign_backend(model: Path) -> str | None:
    try:
        folder = read_model_folder(model)
    except InputError:
        return None  # Triton says what is wrong with it.
    return None if folder.backend in ("", "python", "ensemble") else folder.backend
