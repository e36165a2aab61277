import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from torch.nn.utils import prune

from cleann_backend.errors import InputError
from cleann_backend.victim import load_victim, split
from tests.victim import networks
from tests.victim.graphs import noise


def convert(module, shape=(1, 28, 28)):
    return split(load_victim(module, example_shape=shape), noise(3))


def test_the_users_module_is_left_as_it_was(capfd):
    module = networks.seeded(networks.Convolutional).double().train()
    module.trunk[0].eval()
    prune.l1_unstructured(module.head, "weight", 0.5)
    modes = [layer.training for layer in module.modules()]
    state = {name: value.clone() for name, value in module.state_dict().items()}
    generator = torch.get_rng_state()
    assert convert(torch.nn.DataParallel(module)).spec.input.dtype == "float32"
    assert [layer.training for layer in module.modules()] == modes
    torch.testing.assert_close(module.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), generator)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("kind", "name"), [(networks.OneAtATime, "output"), (networks.WithFeatures, "output_logits")]
)
def test_a_module_may_take_one_image_or_give_several_outputs(kind, name):
    spec = convert(networks.seeded(kind)).spec
    assert (spec.features.shape, spec.output.shape) == ((36,), (10,))
    assert (spec.input.name, spec.output.name) == ("input", name)


def test_a_hugging_face_models_class_names_are_kept():
    module = networks.seeded(networks.WithFeatures)
    module.config = SimpleNamespace(id2label=dict(enumerate("abcdefghij")))
    assert convert(module).spec.class_names == tuple("abcdefghij")


def test_a_conversion_that_changes_the_answers_is_refused():
    class Drifting(networks.Convolutional):
        calls = 0

        def forward(self, x):
            self.calls += 1
            return super().forward(x) * self.calls

    with pytest.raises(InputError, match="different outputs"):
        convert(networks.seeded(Drifting))


def test_a_branch_on_the_pixels_is_refused_and_not_traced_away(capfd):
    class Branching(networks.Convolutional):
        def forward(self, x):
            return super().forward(x if x.max() < 2 else -x)

    with pytest.raises(InputError, match="cannot convert"):
        convert(networks.seeded(Branching))
    assert capfd.readouterr() == ("", "")


def test_images_that_the_module_cannot_take_are_named(form):
    for source in form("module").source, form("torchscript").source:
        with pytest.raises(InputError, match=r"\[1, 3, 28, 28\].*channels"):
            load_victim(source, trust=True, example_shape=(3, 28, 28))
        with pytest.raises(InputError, match="declares no input"):
            load_victim(source, trust=True)


@pytest.mark.parametrize("name", ["torchscript", "pt2"])
def test_a_pytorch_file_needs_trust_whatever_it_is_called(form, tmp_path, name):
    disguised = tmp_path / "victim.onnx"
    disguised.write_bytes(form(name).source.read_bytes())
    with pytest.raises(InputError, match="--trust-victim"):
        load_victim(disguised, example_shape=(1, 28, 28))


def test_a_checkpoint_is_never_unpickled(tmp_path):
    class Witness:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    torch.save(Witness(), tmp_path / "victim.pth")
    with pytest.raises(InputError, match="checkpoint"):
        load_victim(tmp_path / "victim.pth", trust=True)
    assert not (tmp_path / "ran").exists()


def test_an_onnx_victim_does_not_import_torch(form):
    program = "import sys; from cleann_backend.victim import load_victim; "
    program += "load_victim(sys.argv[1]); print('torch' in sys.modules)"
    command = [sys.executable, "-c", program, form("keras").source]
    assert subprocess.check_output(command, text=True).strip() == "False"
