import numpy as np
import torch
import transformers
import tritonclient.grpc as grpc
from huggingface_hub import snapshot_download
from PIL import Image
from sklearn.datasets import load_sample_images

from cleann_backend import Shield
from cleann_backend.cli import run
from cleann_backend.triton.server import Server


def crops(count, seed):
    """Of scikit-learn's two photographs, each of another size."""
    rng, photographs = np.random.default_rng(seed), load_sample_images().images
    for at in range(count):
        (height, width), (top, left) = rng.integers(150, 280, 2), rng.integers([140, 350])
        yield Image.fromarray(photographs[at % 2][top : top + height, left : left + width])


def test_resnet_50_goes_from_the_hub_to_triton_with_the_labels_of_transformers(tmp_path):
    folder = snapshot_download("microsoft/resnet-50", allow_patterns=["*.json", "*.safetensors"])
    (images := tmp_path / "images").mkdir()
    for at, crop in enumerate(crops(48, seed=0)):
        crop.save(images / f"{at}.png")
    run(["fit", folder, images, "--witness", "none", "--out", tmp_path / "resnet"])
    run(["export", tmp_path / "resnet", "--repository", tmp_path / "models", "--drop-in"])

    reference = transformers.AutoModelForImageClassification.from_pretrained(folder)
    unseen = list(crops(6, seed=1))
    processor = transformers.ConvNextImageProcessorPil.from_pretrained(folder)
    batch = np.stack(processor(unseen).pixel_values)
    ours = Shield.load(tmp_path / "resnet").prepare([np.asarray(crop) for crop in unseen])
    # Two grey levels. Pillow may resize a crop's two axes in the other order than the whole
    # image's, which clips a few sharp edges differently.
    assert np.quantile(np.abs(ours - batch), 0.999) < 0.04
    labels = reference(torch.tensor(batch)).logits.argmax(1).tolist()

    tensor = grpc.InferInput("pixel_values", batch.shape, "FP32").set_data_from_numpy(batch)
    best = grpc.InferRequestedOutput("logits", class_count=1)
    with (
        Server(tmp_path / "models") as server,
        grpc.InferenceServerClient(server.grpc_address) as client,
    ):
        answers = client.infer("resnet", [tensor], outputs=[best]).as_numpy("logits")
    served = [answer.decode().split(":", 1)[1] for answer in answers[:, 0]]
    assert served == [f"{label}:{reference.config.id2label[label]}" for label in labels]
