"""The steps of `cleann demo`. Each says the command that would do the same."""

import shlex
import shutil
import time
from pathlib import Path

import numpy as np
import yaml

from cleann_backend.arrays import Array
from cleann_backend.cli.support.console import Skipped, table
from cleann_backend.cli.support.measuring import measure
from cleann_backend.cli.support.outputs import write_output
from cleann_backend.cli.support.targets import open_target
from cleann_backend.cli.verbs.defend import defend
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
_CONTROLLED = ["--model-control-mode=explicit", "--load-model=*"]
_FIRST_ATTACKS, _QUARANTINE_SECONDS = 12, 30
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
    later = slice(_FIRST_ATTACKS, None)
    np.savez(triggered, images=digits.triggered[later], labels=digits.truth[later])
    settings, quarantine = out / "deploy.yaml", out.resolve() / "quarantine"
    shutil.rmtree(quarantine, ignore_errors=True)
    settings.write_text(yaml.safe_dump({"quarantine": {"folder": str(quarantine)}}), "utf-8")

    _say("fit", served, images, "--out", shield)
    fit(served, [images], shield)
    _say("export", shield, "--repository", models, "--like", served, "--config", settings)
    export(shield, models, like=served, config=settings)
    _say("serve", models, "--", *_CONTROLLED)
    with Server(models, flags=_CONTROLLED) as server:
        address = f"grpc://{server.grpc_address}"
        url = f"{address}/{_NAME}"
        _attack(url, digits, quarantine)
        _say("defend", served, "--server", address, "--once")
        defend(served, [address], once=True)
        _say("evaluate", url, "--clean", clean, "--triggered", triggered, "--target", digits.target)
        with open_target(url) as remote:
            shielded = measure(remote, [clean], [triggered], digits.target, None, Skipped())

    local = Shield.load(shield)
    bare = _without_shield(Session(victim.read_bytes()), local, digits)
    rows = [(TITLES[key], percent(bare[key].share), percent(shielded[key].share)) for key in TITLES]
    table([("", "Victim alone", "With the shield"), *rows])
    write_output(out / "demo.png", _picture(local, digits))
    print(f"\nSee {out / 'demo.png'} for inputs, heat maps, repairs and verdicts.")


def _say(*words: object) -> None:
    print(f"\n$ cleann {shlex.join(map(str, words))}", flush=True)


def _attack(url: str, digits: Digits, quarantine: Path) -> None:
    with open_target(url) as remote:
        answer = remote.predict(remote.prepare(digits.triggered[:_FIRST_ATTACKS]))
    through = np.count_nonzero(answer.label == digits.target)
    print(f"\nAn attacker sends {_FIRST_ATTACKS} marked digits, and {through} get through.")
    # The server writes its quarantine from a thread of its own.
    deadline = time.monotonic() + _QUARANTINE_SECONDS
    flagged = np.count_nonzero(answer.verdict)
    while len(list(quarantine.glob("*.npy"))) < flagged and time.monotonic() < deadline:
        time.sleep(0.1)


def _without_shield(victim: Session, shield: Shield, digits: Digits) -> dict[str, Figure]:
    def answers(images: Array, truth: Array) -> Answers:
        label = victim(shield.prepare(images))[0].argmax(axis=1)
        return Answers(label, np.zeros(len(label), bool), truth)

    clean = answers(digits.clean, digits.labels)
    triggered = answers(digits.triggered[_FIRST_ATTACKS:], digits.truth[_FIRST_ATTACKS:])
    return on_clean(clean) | on_triggered(triggered, digits.target)


def _picture(shield: Shield, digits: Digits) -> bytes:
    """The first and last few digits, whatever the shield makes of them."""
    clean, triggered = slice(_CLEAN_SHOWN), slice(-_TRIGGERED_SHOWN, None)
    batch = shield.prepare([*digits.clean[clean], *digits.triggered[triggered]])
    titles = [f"clean {label}" for label in digits.labels[clean]]
    titles += [f"triggered {label}" for label in digits.truth[triggered]]
    return gallery(Painter.of(shield), batch, shield.explain(batch), titles)
