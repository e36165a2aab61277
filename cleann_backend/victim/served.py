"""Take a victim as Triton serves it, which may be narrower than what its file allows."""

from onnx import ModelProto
from tritonclient.grpc.model_config_pb2 import ModelInput

from cleann_backend.victim.graphs import declare, declared_shape
from cleann_backend.victim.model_folder import ModelFolder
from cleann_backend.victim.spec import Layout

_LAYOUTS: dict[int, Layout] = {ModelInput.FORMAT_NCHW: "NCHW", ModelInput.FORMAT_NHWC: "NHWC"}


def layout_of(folder: ModelFolder) -> Layout | None:
    return next((_LAYOUTS.get(tensor.format) for tensor in folder.config.input), None)


def narrow(model: ModelProto, folder: ModelFolder, chosen_output: str | None) -> None:
    """Fix the sizes that the config fixes, and drop the outputs that it hides. In place."""
    graph, source = model.graph, model.graph.input[0]
    rows, *own = declared_shape(source)
    for tensor in folder.config.input[:1]:
        stated = list(tensor.reshape.shape or tensor.dims)[-len(own) :]
        if len(stated) == len(own):
            shape = [size if size > 0 else fixed for size, fixed in zip(own, stated, strict=True)]
            source.CopyFrom(declare(source.name, source.type.tensor_type.elem_type, (rows, *shape)))
    listed = {tensor.name for tensor in folder.config.output}
    shown = [output for output in graph.output if output.name in listed]
    if shown and chosen_output is None:
        del graph.output[:]
        graph.output.extend(shown)
