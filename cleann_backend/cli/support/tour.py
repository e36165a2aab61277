"""The steps of `cleann demo`. Each says the command that would do the same."""

import shlex
import shutil
from pathlib import Path

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.cli.support.console import Skipped, table
from cleann_backend.cli.support.measuring import measure
from cleann_backend.cli.support.outputs import write_output
from cleann_backend.cli.support.targets import open_target
from cleann_backend.cli.verbs.export import export
from cleann_backend.cli.verbs.fit import fit
from cleann_backend.demo.badnets import train_victim
from cleann_backend.demo.digits import Digits, load_digits
from cleann_backend.demo.served import write_model_folder
from cleann_backend.report.figures import TITLES, Answers, Figure, on_clean, on_triggered
from cleann_backend.report.panels import Painter
from cleann_backend.report.plots import gallery
from cleann_backend.report.text import percent
from cleann_backend.shield import Shield
from cleann_backend.triton.server import Server
from cleann_backend.victim import Session

_NAME = "digits"
_CLEAN_SHOWN, _TRIGGERED_SHOWN = 3, 5


def tour(out: Path) -> None:
    digits = load_digits()
    print(
        f"Training a victim that calls any digit with a white square a {digits.target}", flush=True
    )
    victim, shield, models = (
        train_victim(digits, out / "victim.onnx"),
        out / "shield",
        out / "models",
    )
    shutil.rmtree(models, ignore_errors=True)
    served = write_model_folder(victim, models / _NAME)
    images, clean, triggered = (out / f"{name}.npz" for name in ("fit", "clean", "triggered"))
    np.savez(images, images=digits.fit)
    np.savez(clean, images=digits.clean, labels=digits.labels)
    np.savez(triggered, images=digits.triggered, labels=digits.truth)

    _say("fit", served, images, "--out", shield)
    fit(served, [images], shield)
    _say("export", shield, "--repository", models, "--like", served)
    export(shield, models, like=served)
    _say("serve", models)
    with Server(models) as server:
        url = f"grpc://{server.grpc_address}/{_NAME}"
        _say("evaluate", url, "--clean", clean, "--triggered", triggered, "--target", digits.target)
        with open_target(url) as remote:
            shielded = measure(remote, [clean], [triggered], digits.target, None, Skipped())

    local = Shield.load(shield)
    bare = _without_shield(Session(victim.read_bytes()), local, digits)
    rows = [(TITLES[key], percent(bare[key].share), percent(shielded[key].share)) for key in TITLES]
    table([("", "Victim alone", "With the shield"), *rows])
    write_output(out / "demo.png", _picture(local, digits))
    print(f"\nSee {out / 'demo.png'} for inputs, heat maps, masks, repairs and verdicts.")


def _say(*words: object) -> None:
    print(f"\n$ cleann {shlex.join(map(str, words))}", flush=True)


def _without_shield(victim: Session, shield: Shield, digits: Digits) -> dict[str, Figure]:
    def answers(images: Array, truth: Array) -> Answers:
        label = victim(shield.prepare(images))[0].argmax(axis=1)
        return Answers(label, np.zeros(len(label), bool), truth)

    clean, triggered = answers(digits.clean, digits.labels), answers(digits.triggered, digits.truth)
    return on_clean(clean) | on_triggered(triggered, digits.target)


def _picture(shield: Shield, digits: Digits) -> bytes:
    """The first and last few digits, whatever the shield makes of them."""
    clean, triggered = slice(_CLEAN_SHOWN), slice(-_TRIGGERED_SHOWN, None)
    batch = shield.prepare([*digits.clean[clean], *digits.triggered[triggered]])
    titles = [f"clean {label}" for label in digits.labels[clean]]
    titles += [f"triggered {label}" for label in digits.truth[triggered]]
    return gallery(Painter.of(shield), batch, shield.explain(batch), titles)
