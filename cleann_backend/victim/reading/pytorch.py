"""Convert a PyTorch model to ONNX."""

import copy
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import torch
from onnx import ModelProto

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim.reading.pytorch_files import PytorchFormat

Converted: TypeAlias = tuple[ModelProto, Callable[[Array], list[Array]]]
"""The graph, and a function that runs the original so that the two can be compared."""

Names: TypeAlias = dict[str, Any]


def convert_module(module: torch.nn.Module, shape: tuple[int, ...] | None) -> Converted:
    """Export a float32 copy on the CPU, in evaluation mode. `module` itself is not touched."""
    if shape is None or min(shape) < 1:
        raise InputError("a PyTorch model declares no input: give images, or set preprocess.size")
    with quietly("copy the PyTorch model"):
        twin = _copy(module).to("cpu", torch.float32).eval()
    with quietly(f"run the PyTorch model on an input of {[1, *shape]}"):
        names = _names(*dict(_outputs(twin(torch.zeros(1, *shape)))))
    export = _export_script if isinstance(twin, torch.jit.ScriptModule) else _export_eager
    with quietly("convert the PyTorch model to ONNX"):
        try:
            model = export(twin, torch.zeros(2, *shape), names, any_batch=True)
        except Exception:  # Its code may be written for one image at a time.
            model = export(twin, torch.zeros(1, *shape), names, any_batch=False)
    return model, partial(_run, twin)


def convert_file(path: Path, kind: PytorchFormat, shape: tuple[int, ...] | None) -> Converted:
    """Load and convert a file that the user trusts."""
    with quietly(f"load {path} as a {kind} file"), path.open("rb") as file:
        loaded = torch.jit.load(file, "cpu") if kind == "TorchScript" else torch.export.load(file)
    if isinstance(loaded, torch.nn.Module):
        return convert_module(loaded, shape)
    with quietly(f"convert {path} to ONNX"):
        return _to_onnx(loaded, _names("output")), partial(_run, loaded.module())


def _names(*outputs: str) -> Names:
    return {"input_names": ["input"], "output_names": list(outputs)}


def _copy(module: torch.nn.Module) -> torch.nn.Module:
    while isinstance(module, torch.nn.DataParallel | torch.nn.parallel.DistributedDataParallel):
        module = module.module
    module = getattr(module, "_orig_mod", module)  # What torch.compile wraps.
    # Pruning and weight_norm keep computed tensors, which deepcopy refuses.
    computed = {
        id(value): value.detach().clone()
        for layer in module.modules()
        for value in vars(layer).values()
        if isinstance(value, torch.Tensor) and not value.is_leaf
    }
    return copy.deepcopy(module, computed)


def _export_eager(
    module: torch.nn.Module, example: torch.Tensor, names: Names, any_batch: bool
) -> ModelProto:
    free = ({0: torch.export.Dim.AUTO},) if any_batch else None
    return _to_onnx(
        torch.export.export(module, (example,), dynamic_shapes=free, strict=False), names
    )


def _to_onnx(program: torch.export.ExportedProgram, names: Names) -> ModelProto:
    exported = torch.onnx.export(program, dynamo=True, verbose=False, **names)
    if exported is None:
        raise InputError("PyTorch's exporter gave no model")
    return exported.model_proto


def _export_script(
    module: torch.nn.Module, example: torch.Tensor, names: Names, any_batch: bool
) -> ModelProto:
    """Only the older exporter takes TorchScript."""
    file: Any = io.BytesIO()
    free = {"input": {0: "batch"}} if any_batch else None
    torch.onnx.export(module, (example,), file, dynamo=False, dynamic_axes=free, **names)
    return ModelProto.FromString(file.getvalue())


def _run(module: torch.nn.Module, batch: Array) -> list[Array]:
    with torch.no_grad():
        return [tensor.numpy() for _, tensor in _outputs(module(torch.tensor(batch)))]


def _outputs(result: object, name: str = "output") -> Iterator[tuple[str, torch.Tensor]]:
    """Each tensor and a name for it, in the order in which the exporters list them."""
    if isinstance(result, torch.Tensor):
        yield name, result
    elif isinstance(result, Mapping | tuple | list):
        for key, item in result.items() if isinstance(result, Mapping) else enumerate(result):
            yield from _outputs(item, f"{name}_{key}")


@contextmanager
def quietly(task: str) -> Iterator[None]:
    """Keep the exporters' pages of advice off the terminal, and give a failure its first line."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stderr(io.StringIO()):
            yield
    except CleannError:
        raise
    except Exception as error:  # The user's own code may raise anything.
        lines = str(error).strip().splitlines() or [type(error).__name__]
        # TorchScript puts a traceback first and the cause last.
        cause = lines[-1] if "TorchScript interpreter" in lines[0] else lines[0]
        raise InputError(f"cannot {task}: {cause}") from error
    finally:
        logging.disable(disabled)
