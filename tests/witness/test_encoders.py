import json
from dataclasses import replace

import numpy as np
import onnx
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnx import TensorProto, helper
from sklearn.datasets import load_sample_images

from cleann_backend import InputError
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.engines import make_engine
from cleann_backend.witness import PatchEncoder
from cleann_backend.witness.colours import to_colours
from cleann_backend.witness.pretrained import Pretrained
from cleann_backend.witness.settings import EncoderSettings
from cleann_backend.witness.trusted import TrustedEncoder

ENGINE = make_engine("cpu")
COLOUR = np.array([0.2, 0.4, 0.8])
PLAIN = np.broadcast_to(COLOUR[:, None, None], (2, 3, 10, 12)).astype(np.float32)


def tones(black=0.0, white=1.0):
    return PixelStatistics(None, None, *(np.full((3, 1, 1), x, np.float32) for x in (black, white)))


@pytest.fixture(scope="module")
def photos():
    """Two crops each of a temple and a flower, which scikit-learn ships."""
    whole = np.array(load_sample_images().images).transpose(0, 3, 1, 2) / np.float32(255)
    return np.array([photo[:, 60:380:2, x : x + 320 : 2] for photo in whole for x in (140, 190)])


@pytest.mark.parametrize("kind", ["quick", "thorough"])
def test_a_pretrained_encoder_tells_subjects_apart_under_any_preprocessing(photos, kind):
    def embeddings(planes, ends, bgr):
        encoder = getattr(Pretrained(None), kind)(planes.shape[2:], to_colours(ends, bgr))
        embed = encoder.embedder((160, 160), ENGINE, 1)
        assert_array_equal(embed(planes[2:]), embed(planes)[2:])
        return embed(planes)

    usual = embeddings(photos, tones(), False)
    likeness = usual @ usual.T
    assert min(likeness[0, 1], likeness[2, 3]) > likeness[:2, 2:].max() + 0.25
    other = embeddings(255 * photos[:, ::-1] - 128, tones(-128, 127), True)
    assert (usual * other).sum(axis=1).min() > 0.98


def test_a_dictionary_sees_the_same_in_dimmer_light_and_in_any_batch(photos):
    encoder = PatchEncoder.fit(photos, tones(), 0.8, np.random.default_rng(0))
    embed = encoder.embedder((160, 160), ENGINE, 1)
    embeddings = embed(photos)
    assert (embeddings * embed(photos / 2)).sum(axis=1).min() > 0.99 > embeddings[0] @ embeddings[2]
    assert_allclose(embed(np.tile(photos, (3, 1, 1, 1)))[8:], embeddings, atol=1e-6)


@pytest.mark.parametrize("engine", ["cpu", "numpy"])
def test_a_dictionary_sees_the_same_in_the_blue_haze_of_night(photos, engine):
    encoder = PatchEncoder.fit(photos, tones(), 0.8, np.random.default_rng(0))
    night = 0.45 * photos + np.float32([0.03, 0.09, 0.16])[:, None, None]

    def likeness(seeing):
        embed = seeing.embedder((160, 160), make_engine(engine), 1)
        return (embed(photos) * embed(night)).sum(axis=1).min()

    assert likeness(encoder) > 0.97 > likeness(replace(encoder, balanced=False))


def mean_colour(path, shape, kind=TensorProto.FLOAT, operator="Identity", domain=""):
    """An encoder whose features are its input's mean colour."""
    axes = [2, 3] if shape[1] == 3 else [1, 2]
    nodes = [
        helper.make_node("Cast", ["x"], ["floats"], to=TensorProto.FLOAT),
        helper.make_node("ReduceMean", ["floats"], ["mean"], axes=axes, keepdims=0),
        helper.make_node(operator, ["mean"], ["y"], domain=domain),
    ]
    source = helper.make_tensor_value_info("x", kind, shape)
    result = helper.make_tensor_value_info("y", TensorProto.FLOAT, [shape[0], 3])
    graph, opsets = helper.make_graph(nodes, "e", [source], [result]), [("", 17), (domain, 1)]
    imports = [helper.make_opsetid(*each) for each in opsets[: 1 + bool(domain)]]
    onnx.save(helper.make_model(graph, opset_imports=imports, ir_version=8), path)
    return path


def assert_sees(encoder, features):
    (candidate,) = encoder.candidates((10, 12), tones(), False)
    expected = np.sign(features) * np.sqrt(np.abs(features) / np.abs(features).sum())
    assert_allclose(
        candidate.encoder.embedder((10, 12), ENGINE, 1)(PLAIN), [expected] * 2, atol=5e-3
    )
    return candidate.encoder


@pytest.mark.parametrize(
    ("shape", "kind", "settings", "features"),
    [
        (["n", 3, 8, 8], TensorProto.FLOAT, {"mean": 0.5, "std": [1, 2, 4]}, [-0.3, -0.05, 0.075]),
        ([1, 3, 8, 8], TensorProto.FLOAT16, {"scale": 1, "channel_order": "bgr"}, COLOUR[::-1]),
        (["n", 8, 8, 3], TensorProto.UINT8, {}, COLOUR),
    ],
)
def test_a_trusted_encoder_gets_its_own_form_of_input(tmp_path, shape, kind, settings, features):
    path = mean_colour(tmp_path / "encoder.onnx", shape, kind)
    assert_sees(TrustedEncoder(path, EncoderSettings(**settings)), np.array(features))


def test_hugging_faces_preprocessing_is_read_and_a_broken_one_is_named(tmp_path):
    (tmp_path / "onnx").mkdir()
    path = mean_colour(tmp_path / "onnx" / "model.onnx", ["n", 3, "h", "w"])
    published = {"crop_size": {"height": 6, "width": 9}, "image_mean": [0.3] * 3, "image_std": 0.5}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(published))
    encoder = assert_sees(TrustedEncoder(path, EncoderSettings()), COLOUR - 0.3)
    assert encoder.size.tolist() == [6, 9]
    (tmp_path / "preprocessor_config.json").write_text('{"image_std": -1}')
    with pytest.raises(InputError, match=r"preprocessor_config\.json does not give"):
        TrustedEncoder(path, EncoderSettings())


def test_an_encoder_of_unknown_scaling_is_offered_in_each_usual_one(tmp_path):
    encoder = TrustedEncoder(mean_colour(tmp_path / "e.onnx", ["n", 3, 8, 8]), EncoderSettings())
    names = [each.encoder.name for each in encoder.candidates((10, 12), tones(), False)]
    assert (len(set(names)), names[0]) == (4, "e.onnx on ImageNet's mean and std")


def test_an_encoder_is_read_as_warily_as_a_victim(tmp_path):
    path = mean_colour(tmp_path / "e.onnx", ["n", 3, 8, 8], operator="Run", domain="their.own")
    with pytest.raises(InputError, match=r"their\.own"):
        TrustedEncoder(path, EncoderSettings())
    with pytest.raises(InputError, match="is not a file"):
        TrustedEncoder(tmp_path / "Auto", EncoderSettings())
