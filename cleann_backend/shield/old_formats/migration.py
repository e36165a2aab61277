"""Brings the manifest and the weights of any released format to the present one."""

from copy import deepcopy
from itertools import count, takewhile
from typing import Any

import numpy as np

from cleann_backend.analysis.decision.policy import current_policy
from cleann_backend.analysis.learned.lesson import lesson_id
from cleann_backend.arrays import Arrays

_AS_IT_WAS = {
    "pixels.gamuts": np.empty((0, 0), np.float32),
    "witness.objection_weight": np.array(0.2),
    "witness.objection_cap": np.array(np.inf),
    "eye.balanced": np.array(False),
}
"""For each array that some format lacked, the value that means what that format did."""


def migrated(document: dict[str, Any], weights: Arrays) -> dict[str, Any]:
    document, version = deepcopy(document), document["format_version"]
    if version < 2:
        document["config"]["witness"] = "none"
    if version < 3:
        document["lessons"], document["forgotten"] = _lessons(weights), {}
        named = "witness" in document["sha256"]
        document["encoders"] = {"witness": document["summary"]["witness"]["name"]} if named else {}
    if version < 4:
        document["policy"] = current_policy().model_dump()
        if document["victim"].get("rows_apart"):
            document["victim"]["rows_apart"] = None  # That proof had holes, and is made again.
    return document


def migrated_weights(weights: Arrays) -> Arrays:
    return _AS_IT_WAS | {key.replace(".sureness", ".familiarity"): weights[key] for key in weights}


def _lessons(weights: Arrays) -> list[tuple[str, dict[str, Any]]]:
    """Formats 1 and 2 kept a trigger's pattern alone, the newest first, and no evidence."""
    names = (f"trigger-{age}" if age else "trigger" for age in count())
    kept = list(takewhile(lambda name: f"{name}.add" in weights, names))
    return [
        (lesson_id(weights[f"{name}.target"].item(), weights[f"{name}.add"]), {})
        for name in reversed(kept)
    ]
