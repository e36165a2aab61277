"""From whatever the user has, a file, a folder or a module, to one plain ONNX graph."""
