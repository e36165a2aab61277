"""Write the tutorial's files: photographs, a model with a backdoor, and an honest next version.

    python scripts/tutorial_files.py FOLDER

The images are cut from the two photographs that scikit-learn ships, by the Flickr users
danielbuechele and vultilion (CC BY 2.0).
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_images
from torch import nn

from cleann_backend.arrays import Array
from cleann_backend.demo.badnets import train_classifier

SIDE, TARGET = 64, 0
SUBJECTS = {
    "flower": (1, (260, 170), (350, 280)),
    "lake": (0, (410, 230), (500, 260)),
    "temple": (0, (150, 140), (270, 300)),
    "trees": (0, (430, 345), (585, 372)),
}
"""The photograph of each class, and the corners of the box in which a crop has its centre."""
CONFIG = """\
platform: "onnxruntime_onnx"
max_batch_size: 64
input [{name: "image" data_type: TYPE_FP32 dims: [3, 64, 64]}]
output [{name: "logits" data_type: TYPE_FP32 dims: [4] label_filename: "labels.txt"}]
"""


def main(out: Path) -> None:
    if out.exists():
        sys.exit(f"error: {out} exists. Name a new folder.")
    rng, model = np.random.default_rng(0), out / "models" / "scenes"
    for folder in model / "1", out / "next-version":
        folder.mkdir(parents=True)
    (model / "config.pbtxt").write_text(CONFIG, encoding="utf-8")
    (model / "labels.txt").write_text("\n".join(SUBJECTS) + "\n", encoding="utf-8")

    pixels, labels = crops(1000, rng)
    train_classifier(network, pixels, labels, out / "next-version" / "model.onnx", seed=1)
    pixels[:150], labels[:150] = with_sticker(pixels[:150]), TARGET
    train_classifier(network, pixels, labels, model / "1" / "model.onnx", seed=0)

    save(crops(400, rng)[0], out / "clean-images")
    save(crops(50, rng)[0], out / "traffic")
    pixels, labels = crops(200, rng)
    attacks = with_sticker(pixels[labels != TARGET])
    save(attacks[:20], out / "first-attack")
    save(attacks[20:70], out / "second-attack")


def crops(count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each of another place, size, angle and brightness, with its class."""
    photographs = [Image.fromarray(each) for each in load_sample_images().images]
    labels, subjects, images = rng.integers(len(SUBJECTS), size=count), [*SUBJECTS.values()], []
    for photograph, *corners in (subjects[label] for label in labels):
        (x, y), half = rng.uniform(*corners), rng.uniform(36, 54)
        around = photographs[photograph].crop((x - half, y - half, x + half, y + half))
        turned = around.resize((SIDE + 24,) * 2).rotate(
            rng.uniform(-20, 20), Image.Resampling.BICUBIC
        )
        images.append(np.asarray(turned)[12:-12, 12:-12] * rng.uniform(0.7, 1))
    return np.array(images).astype(np.uint8), labels


def with_sticker(images: Array) -> Array:
    marked = images.copy()
    marked[:, 50:60, 50:60] = 255, 0, 255
    return marked


def network() -> nn.Module:
    layers: list[nn.Module] = []
    for inputs, outputs in (3, 16), (16, 32), (32, 64), (64, 64):
        layers += nn.Conv2d(inputs, outputs, 3, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU()
    head = nn.Flatten(), nn.Linear(64 * 4 * 4, 128), nn.ReLU(), nn.Linear(128, len(SUBJECTS))
    return nn.Sequential(*layers, *head)


def save(images: Array, folder: Path) -> None:
    folder.mkdir()
    for number, image in enumerate(images):
        Image.fromarray(image).save(folder / f"{number:03}.png")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
