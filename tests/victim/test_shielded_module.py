import copy

import numpy as np
import pytest
import torch

from cleann_backend import InputError, Shield, Verdict
from cleann_backend.torch import ShieldedModule


@pytest.fixture(scope="module")
def module(shield_path):
    return ShieldedModule(Shield.load(shield_path, threads=1))


@pytest.fixture(scope="module")
def batch(module, digits):
    images = np.concatenate([digits.clean[:8], digits.triggered[:8]])
    return torch.from_numpy(module.shield.prepare(images))


def test_it_answers_as_the_shield_does(module, batch):
    expected, prediction = module.shield.predict(batch.numpy()), module.predict(batch)
    assert torch.equal(module(batch), torch.from_numpy(expected.output))
    np.testing.assert_array_equal(prediction.verdict, expected.verdict)
    assert set(prediction.verdict) > {Verdict.CLEAN}


def test_it_works_inside_a_program_that_was_written_for_the_victim(module, batch):
    program = copy.deepcopy(torch.nn.Sequential(module, torch.nn.Softmax(1))).to("cpu").eval()
    strided = batch.mT.contiguous().mT.requires_grad_()
    labels = program(strided).argmax(1)
    with torch.inference_mode():
        assert torch.equal(program(batch).argmax(1), labels)
    np.testing.assert_array_equal(labels, module.predict(batch).label)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_the_output_follows_the_precision_of_the_input(module, batch, dtype):
    output = module(batch.to(dtype))
    assert (output.dtype, output.shape) == (dtype, (16, 10))
    torch.testing.assert_close(output, module(batch.to(dtype).float()).to(dtype))


def test_a_compiled_program_still_runs_the_shield(module, batch):
    compiled = torch.compile(lambda images: module(images) * 2, backend="eager")
    for part in batch.split(8):
        assert torch.equal(compiled(part), module(part) * 2)


@pytest.mark.filterwarnings("ignore")
def test_tracing_is_refused_since_it_would_freeze_the_answers(module, batch):
    with pytest.raises(InputError, match="cannot be traced"):
        torch.jit.trace(module, batch)


def test_it_may_be_called_as_a_hugging_face_model_is(module, batch):
    expected, output = module(batch), module(pixel_values=batch)
    (plain,) = module(pixel_values=batch, return_dict=False)
    for logits in output.logits, output["logits"], output[0], plain, module(batch).logits:
        assert torch.equal(logits, expected)
    assert module.config.id2label[9] == "LABEL_9"
    with pytest.raises(InputError, match="once"):
        module(batch, pixel_values=batch)


def test_bad_input_is_refused(module, batch):
    for bad in batch.numpy(), batch.to(torch.uint8), batch[0], batch * torch.nan:
        with pytest.raises(InputError):
            module(bad)
    with pytest.raises(InputError, match=r"Shield\.fit"):
        ShieldedModule(torch.nn.Identity())
