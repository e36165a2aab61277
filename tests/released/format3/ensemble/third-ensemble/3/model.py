from pathlib import Path

import onnxruntime
import triton_python_backend_utils as triton


class TritonPythonModel:
    def initialize(self, args):
        self.victim = onnxruntime.InferenceSession(Path(__file__).with_name("model.onnx"))

    def execute(self, requests):
        return [self.answer(request) for request in requests]

    def answer(self, request):
        names = list(request.requested_output_names())
        outputs = self.victim.run(names, {"image": request.inputs()[0].as_numpy()})
        return triton.InferenceResponse(list(map(triton.Tensor, names, outputs)))
