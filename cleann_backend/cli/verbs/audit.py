"""`cleann audit`: may we serve this model?"""

import io
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cleann_backend.cli.support.arguments import (
    FAILED_GATE,
    ImagePaths,
    ProviderList,
    TrustVictim,
    VictimPath,
)
from cleann_backend.cli.support.console import Steps, note
from cleann_backend.cli.support.outputs import check_output, write_output
from cleann_backend.report.text import printable

if TYPE_CHECKING:
    from cleann_backend.audit import Audit

TOO_THIN = 4
"""The exit code of a search that found nothing, and was too thin to say anything."""


def audit(
    victim: VictimPath,
    images: ImagePaths,
    config: Annotated[
        Path | None, typer.Option(metavar="YAML", help="The preprocessing, as `fit` takes it.")
    ] = None,
    shield: Annotated[
        Path | None, typer.Option(help="Replay its learned triggers, and say what it would catch.")
    ] = None,
    min_catch: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="A shield that catches a smaller share is a finding."),
    ] = None,
    seconds: Annotated[float, typer.Option(help="The most time for the search. 0 skips it.")] = 120,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page to sign.")
    ] = None,
    examples: Annotated[
        Path | None,
        typer.Option(metavar="FILE.npz", help="Save found triggers' images, for `learn-trigger`."),
    ] = None,
    trust_victim: TrustVictim = False,
    providers: ProviderList = None,
) -> None:
    """Look for a backdoor in a model before it is served.

    Exits with 3 if anything is found, and with 4 if the search was too thin to say anything.
    """
    from cleann_backend import audit as auditing
    from cleann_backend.cli.support.fitting import readable_images, shield_folder
    from cleann_backend.cli.support.providers import read_providers
    from cleann_backend.report.audit_page import render
    from cleann_backend.settings import read_settings
    from cleann_backend.shield import FitConfig, Shield
    from cleann_backend.shield.folder import shield_sha256

    for path, suffix in (report, ".html"), (examples, ".npz"):
        if path:
            check_output(path, suffix)
    settings = read_settings(config, FitConfig) if config else None
    devices = read_providers(providers)
    folder = shield_folder(shield) if shield else None
    guard, files = (
        Shield.load(folder, providers=devices) if folder else None,
        readable_images(images),
    )
    with Steps() as steps:
        result = auditing.audit(
            victim,
            files,
            settings,
            shield=guard,
            min_catch=min_catch,
            seconds=seconds,
            trust_victim=trust_victim,
            progress=steps.begin,
            advance=steps.advance,
            providers=devices,
        )
    if report:
        identity = {
            "Model": str(victim),
            "Model's SHA-256": result.sha256,
            "Graph and weights": result.fingerprint,
            "Images": f"{len(files):,} from {', '.join(map(str, images))}",
            "Shield": str(shield) if shield else None,
            "Shield's SHA-256": shield_sha256(folder) if folder else None,
        }
        write_output(report, render(result, identity))
        note(f"Wrote {report}")
    if examples:
        _save_examples(result, examples)
    print(json.dumps(result.as_json()) if as_json else _as_text(result))
    if result.findings:
        raise typer.Exit(FAILED_GATE)
    if result.inconclusive:
        raise typer.Exit(TOO_THIN)


def _save_examples(result: "Audit", path: Path) -> None:
    import numpy as np

    if not (found := [each.examples for each in result.findings if each.examples is not None]):
        note(f"No trigger was found, so {path} is not written")
        return
    # Floats are read as the victim's own input, so no preprocessing moves the trigger again.
    np.savez_compressed(file := io.BytesIO(), images=np.concatenate(found).astype(np.float32))
    write_output(path, file.getvalue())
    note(f"Wrote {path}. To teach a shield: cleann learn-trigger SHIELD {path} --out SHIELD")


def _as_text(result: "Audit") -> str:
    from cleann_backend.report.audit_page import conclusion, shown_nodes

    lines = [conclusion(result)]
    for finding in result.findings:
        lines += ["", f"{finding.kind}: {finding.message}"]
        lines += [f"  {node}" for node in shown_nodes(finding)]
    sections = {
        "What was searched": result.searched,
        "What the shield would catch": result.shield,
        "Notes": result.notes,
        "What this audit cannot know": result.limits,
    }
    for title, sentences in sections.items():
        if sentences:
            lines += ["", title, *(f"  {each}" for each in sentences)]
    return "\n".join(map(printable, lines))
