"""A client that knows nothing of shields, and is as strict as Triton's own `image_client.py`."""

import numpy as np

from tests.triton.serving import PROTOCOLS

SEEN = ("max_batch_size", "input", "output")
"""The parts of a config that clients go by."""


class StrictClient:
    """Pinned to one version. It reads the model's description once, and goes by it ever after."""

    def __init__(self, server, protocol, name, version):
        self._api, self._model = PROTOCOLS[protocol], (name, str(version))
        self._client = self._api.InferenceServerClient(server.addresses[protocol])
        self._as_json = {"as_json": True} if protocol == "grpc" else {}
        self._seen = self.look()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._client.close()

    def look(self):
        """All that it can see of the model, but the platform and the shield's own parameter."""
        metadata = self._client.get_model_metadata(*self._model, **self._as_json)
        config = self._client.get_model_config(*self._model, **self._as_json)
        config = config.get("config", config)
        _check(metadata, config)
        metadata.pop("platform")
        parameters = config.get("parameters", {})
        parameters.pop("cleann_facts", None)
        return {**metadata, **{key: config.get(key) for key in SEEN}, "parameters": parameters}

    def classify(self, images, top=3):
        """For each image, its best (score, class, name)."""
        if self._seen["max_batch_size"]:
            rows = self._ask(images, top)
            assert len(rows) == len(images)
        else:
            rows = [self._ask(image, top) for image in images]
        return [[_parse(entry) for entry in row] for row in rows]

    def _ask(self, values, top):
        (source,), (scores,) = self._seen["inputs"], self._seen["outputs"]
        tensor = self._api.InferInput(source["name"], list(values.shape), source["datatype"])
        asked = self._api.InferRequestedOutput(scores["name"], class_count=top)
        name, version = self._model
        result = self._client.infer(
            name, [tensor.set_data_from_numpy(values)], version, [asked], request_id="7"
        )
        response = result.get_response(**self._as_json)
        assert (response["id"], response["model_name"], response["model_version"]) == (
            "7",
            *self._model,
        )
        return result.as_numpy(scores["name"])


def same_classes(found, expected):
    scores = [[[entry[0] for entry in row] for row in rows] for rows in (found, expected)]
    names = [[[entry[1:] for entry in row] for row in rows] for rows in (found, expected)]
    return names[0] == names[1] and np.allclose(*scores, atol=1e-3)


def _check(metadata, config):
    assert len(metadata["inputs"]) == len(metadata["outputs"]) == len(config["input"]) == 1
    (source,), (scores,) = metadata["inputs"], metadata["outputs"]
    batched = config.get("max_batch_size", 0) > 0
    assert scores["datatype"] == "FP32"
    assert sum(int(size) > 1 for size in scores["shape"][batched:]) == 1
    assert len(source["shape"]) == 3 + batched
    assert config["input"][0]["format"] in ("FORMAT_NCHW", "FORMAT_NHWC")


def _parse(entry):
    score, index, name = (entry.decode() if isinstance(entry, bytes) else entry).split(":")
    return float(score), int(index), name
