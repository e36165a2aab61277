import hashlib
import json

import numpy as np
import onnx
import pytest

from cleann_backend import Shield
from cleann_backend.cli import run
from cleann_backend.errors import InputError
from cleann_backend.victim import load_victim, split
from cleann_backend.victim.reading.model_folder import read_model_folder
from tests.victim import awkward
from tests.victim.graphs import Builder, noise, plain

LABELLED = 'output [{name: "logits" label_filename: "labels.txt"}]'


@pytest.fixture
def folder(tmp_path):
    for version in "1", "2", "10", "011", "warmup":
        (tmp_path / "signs" / version).mkdir(parents=True)
        onnx.save(plain(), tmp_path / "signs" / version / "model.onnx")
    return tmp_path / "signs"


def configured(folder, text):
    (folder / "config.pbtxt").write_text(text)
    return read_model_folder(folder)


def test_with_no_config_the_newest_version_is_served(folder):
    found = read_model_folder(folder)
    assert (found.name, found.versions, found.labels()) == ("signs", (10,), {})
    assert found.model_file() == folder / "10" / "model.onnx"


@pytest.mark.parametrize(
    ("policy", "versions"),
    [
        ("all {}", (1, 2, 10)),
        ("latest {num_versions: 2}", (2, 10)),
        ("latest {num_versions: 5}", (1, 2, 10)),
        ("specific {versions: [2, 1, 7]}", (1, 2)),
    ],
)
def test_the_version_policy_is_followed(folder, policy, versions):
    found = configured(folder, f"version_policy {{{policy}}} from_a_newer_triton: 1")
    assert (found.versions, found.version) == (versions, versions[-1])


def test_the_model_may_have_another_name_or_be_a_folder(folder):
    (folder / "10" / "net").mkdir()
    found = configured(folder, 'default_model_filename: "net"')
    assert found.model_file() == folder / "10" / "net" / "model.onnx"


def test_labels_keep_their_places(folder):
    (folder / "labels.txt").write_bytes("\ufeffcrane\r\n\r\ncrane\r\nélan\r\n".encode())
    assert configured(folder, LABELLED).labels() == {"logits": ("crane", "", "crane", "élan")}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("input [{", "not a Triton model's config"),
        ("version_policy {specific {versions: [7]}}", "allows none"),
        ('backend: "tensorrt" default_model_filename: "model.plan"', "no model.onnx.*tensorrt"),
        ('default_model_filename: "../1/model.onnx"', "outside"),
        (LABELLED, "labels.txt does not exist"),
        (LABELLED.replace("labels.txt", "../private"), "outside"),
        (LABELLED.replace("labels.txt", "link"), "leaves the model's folder"),
    ],
)
def test_a_bad_config_is_named(folder, text, cause):
    (folder.parent / "private").write_text("private")
    if "tensorrt" in text:
        (folder / "10" / "model.onnx").rename(folder / "10" / "model.plan")
    (folder / "link").symlink_to(folder.parent / "private")
    with pytest.raises(InputError, match=cause):
        found = configured(folder, text)
        found.model_file(), found.labels()


def test_a_folder_is_a_victim_as_its_config_serves_it(folder):
    add = Builder(("N", 1, "H", "W"))
    add("Softmax", add.head(add.trunk()), out="hidden")
    onnx.save(add.model("logits", "hidden"), folder / "10" / "model.onnx")
    (folder / "labels.txt").write_text("\n".join("abcdefghij"))
    configured(folder, LABELLED + 'max_batch_size: 8 input [{name: "x" dims: [1, 28, 28]}]')
    spec = split(load_victim(folder), noise(2)).spec
    assert (spec.output.name, spec.free_size) == ("logits", False)
    assert spec.class_names == tuple("abcdefghij")
    assert spec.notes == ("The victim is version 10 of the model 'signs'.",)


def test_a_label_file_of_another_length_names_no_class(folder):
    (folder / "labels.txt").write_text("\n".join("abcdefghijk"))
    configured(folder, LABELLED)
    spec = split(load_victim(folder), noise(2)).spec
    assert spec.class_names == () and "has 10, and names for 11" in spec.notes[-1]


def test_a_label_file_may_repeat_a_name(folder, digits, tmp_path, capsys):
    """ImageNet has two cranes."""
    (folder / "labels.txt").write_text("\n".join("aabcdefghi"))
    configured(folder, LABELLED)
    shield, images = str(tmp_path / "shield"), str(tmp_path / "images.npz")
    np.savez(images, images=digits.clean[:64], labels=digits.labels[:64])
    run(["fit", str(folder), images, "--out", shield, "--witness", "none"])
    capsys.readouterr()
    run(["evaluate", shield, "--clean", images, "--json"])
    assert json.loads(capsys.readouterr().out)["false_alarms"] < 0.2
    assert Shield.load(shield).blueprint.victim.spec.class_names == tuple("aabcdefghi")


def test_a_torchscript_folder_is_read_as_tritons_backend_reads_it(tmp_path):
    torch = pytest.importorskip("torch")

    class Pair(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.head = torch.nn.Conv2d(1, 6, 3), torch.nn.Linear(6, 3)

        def forward(self, x):
            features = self.body(x).relu().mean((2, 3))
            return features, self.head(features)

    (tmp_path / "1").mkdir()
    torch.jit.trace(Pair(), torch.zeros(1, 1, 12, 20)).save(tmp_path / "1" / "model.pt")
    (tmp_path / "labels.txt").write_text("a\nb\nc")
    configured(
        tmp_path,
        'backend: "pytorch" max_batch_size: 8 input [{name: "INPUT__0" dims: [1, 12, 20]}] '
        'output [{name: "OUTPUT__1" dims: [3] label_filename: "labels.txt"}]',
    )
    spec = split(load_victim(tmp_path, trust=True), noise(2, (1, 12, 20))).spec
    assert (spec.input.shape, spec.class_names) == ((1, 12, 20), ("a", "b", "c"))


def test_a_shields_folder_is_a_victim_while_it_holds_the_original(folder):
    configured(folder, 'platform: "ensemble" parameters {key: "cleann_facts" value {}}')
    original = (folder / "10" / "model.onnx").rename(folder / "10" / "net.onnx")
    assert load_victim(folder).sha256 == hashlib.sha256(original.read_bytes()).hexdigest()
    original.unlink()
    with pytest.raises(InputError, match="already a shield"):
        load_victim(folder)


def test_fit_takes_a_folder_and_says_how_it_took_the_victim(folder, digits, tmp_path, capsys):
    model, names = awkward.side_network(), [f"sign {letter}" for letter in "abcdefghij"]
    onnx.save(model, folder / "10" / "model.onnx")
    (folder / "labels.txt").write_text("\n".join(names))
    configured(folder, LABELLED.replace("logits", model.graph.output[0].name))
    shield, images = str(tmp_path / "shield"), str(tmp_path / "images.npy")
    np.save(images, digits.fit[:64])

    for words in ["fit", str(folder), images, "--out", shield], ["inspect", shield]:
        run(words)
        said = capsys.readouterr().out
        assert "version 10 of the model 'signs'" in said and "with class names" in said
        assert "36 features read on the way" in said and "from its main branch" in said
    run(["scan", shield, images, "--json"])
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [line["class"] for line in lines] == [names[line["label"]] for line in lines]
    assert len(lines) == 64
