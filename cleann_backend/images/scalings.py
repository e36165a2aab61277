"""The ways in which classifiers usually want their pixels scaled."""

from typing import Any

USUAL_SCALINGS: dict[str, dict[str, Any]] = {
    "{scale: 1/255}": {},
    "{scale: 1}": {"scale": 1.0},
    "{mean: 0.5, std: 0.5}": {"mean": (0.5,), "std": (0.5,)},
    "{mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225]}": {
        "mean": (0.485, 0.456, 0.406),
        "std": (0.229, 0.224, 0.225),
    },
    "{channel_order: bgr, scale: 1, mean: [103.939, 116.779, 123.68]}": {
        "channel_order": "bgr",
        "scale": 1.0,
        "mean": (103.939, 116.779, 123.68),
    },
    "{mean: 0.1307, std: 0.3081}": {"mean": (0.1307,), "std": (0.3081,)},
}
"""The keys of a `Preprocess`, by how a user would write them."""
