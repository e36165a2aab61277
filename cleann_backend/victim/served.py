"""Take a victim as Triton serves it, which may be narrower than what its file allows."""

import re
from collections.abc import Collection

from onnx import ModelProto
from tritonclient.grpc.model_config_pb2 import ModelConfig, ModelInput

from cleann_backend.victim.graphs import declare, declared_shape
from cleann_backend.victim.model_folder import ModelFolder
from cleann_backend.victim.spec import Layout

_LAYOUTS: dict[int, Layout] = {ModelInput.FORMAT_NCHW: "NCHW", ModelInput.FORMAT_NHWC: "NHWC"}


def layout_of(folder: ModelFolder) -> Layout | None:
    return next((_LAYOUTS.get(tensor.format) for tensor in folder.config.input), None)


def input_shape(folder: ModelFolder, example: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """One image's, for a model that declares none itself. `example` fills what is left free."""
    for tensor in folder.config.input[:1]:
        stated = list(tensor.reshape.shape or tensor.dims)
        stated = stated[1:] if len(stated) == 4 and not folder.config.max_batch_size else stated
        if min(stated, default=0) > 0:
            return tuple(stated)
        if example and len(example) == len(stated):
            return tuple(
                own if size < 1 else size for size, own in zip(stated, example, strict=True)
            )
    return example


def graph_names(config: ModelConfig, own: Collection[str]) -> dict[str, str]:
    """From the config's name for each output to the graph's, where the graph has that output.

    PyTorch's backend goes by a number after two underscores, or else by the config's order.
    """
    names = {}
    for place, tensor in enumerate(config.output):
        numbered = re.fullmatch(r".*__(\d{1,6})", tensor.name)
        place = int(numbered[1]) if numbered else place
        guesses = tensor.name, f"output_{tensor.name}", f"output_{place}", *["output"] * (not place)
        if found := [name for name in guesses if name in own]:
            names[tensor.name] = found[0]
    return names


def narrow(model: ModelProto, folder: ModelFolder, chosen_output: str | None) -> None:
    """Fix the sizes that the config fixes, and drop the outputs that it hides. In place."""
    graph, source = model.graph, model.graph.input[0]
    rows, *own = declared_shape(source)
    for tensor in folder.config.input[:1]:
        stated = list(tensor.reshape.shape or tensor.dims)[-len(own) :]
        if len(stated) == len(own):
            shape = [size if size > 0 else fixed for size, fixed in zip(own, stated, strict=True)]
            source.CopyFrom(declare(source.name, source.type.tensor_type.elem_type, (rows, *shape)))
    listed = graph_names(folder.config, [output.name for output in graph.output]).values()
    shown = [output for output in graph.output if output.name in listed]
    if shown and chosen_output is None:
        del graph.output[:]
        graph.output.extend(shown)
