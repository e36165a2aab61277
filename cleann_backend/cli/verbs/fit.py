"""`cleann fit`: from a victim and clean images to a shield."""

from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import ImagePaths, ProviderList, TrustVictim, VictimPath
from cleann_backend.cli.support.console import Steps


def fit(
    victim: VictimPath,
    images: ImagePaths,
    out: Annotated[Path, typer.Option(help="The shield's folder. An older shield is replaced.")],
    config: Annotated[Path | None, typer.Option(help="Settings in YAML. Options win.")] = None,
    fpr: Annotated[
        float | None, typer.Option(help="Share of clean images to flag.", show_default="0.01")
    ] = None,
    preset: Annotated[
        str | None, typer.Option(help="`default`, or `paper` for the paper's method alone.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same shield.")] = None,
    split_at: Annotated[
        str | None, typer.Option(help="The tensor to take as the victim's features.")
    ] = None,
    trust_victim: TrustVictim = False,
    witness: Annotated[
        str | None,
        typer.Option(
            help="The second opinion: `auto`, `dictionary`, `pretrained`, `none`, or an image "
            "encoder in ONNX that you trust.",
            show_default="auto",
        ),
    ] = None,
    witness_weights: Annotated[
        str | None,
        typer.Option(
            metavar="FOLDER", help="The pretrained witness's weights, in place of a download."
        ),
    ] = None,
    second_model: Annotated[
        str | None,
        typer.Option(
            metavar="PATH",
            help="A classifier of the same classes from another source. It joins the witness.",
        ),
    ] = None,
    triggers_from: Annotated[
        Path | None,
        typer.Option(
            metavar="SHIELD",
            help="Keep the triggers of this shield of the same victim, served or not.",
        ),
    ] = None,
    providers: ProviderList = None,
) -> None:
    """Fit a shield to a victim, from a few hundred clean, unlabelled images."""
    from cleann_backend.cli.support.fitting import (
        check_shield_output,
        readable_images,
        shield_folder,
        uncontradicted,
        warn_of_attacks,
    )
    from cleann_backend.cli.support.providers import read_providers
    from cleann_backend.cli.support.summary import print_summary
    from cleann_backend.settings import read_settings
    from cleann_backend.shield import FitConfig, Shield

    options = {"fpr": fpr, "preset": preset, "seed": seed, "victim.split_at": split_at}
    options |= {
        "witness": witness,
        "witness_weights": witness_weights,
        "second_model": second_model,
    }
    settings = read_settings(config, FitConfig, options)
    check_shield_output(out)
    devices = read_providers(providers)
    files = uncontradicted(readable_images(images))
    with Steps() as steps:
        shield = Shield.fit(
            victim,
            files,
            settings,
            trust_victim=trust_victim,
            progress=steps.begin,
            advance=steps.advance,
            triggers_from=shield_folder(triggers_from) if triggers_from else None,
            providers=devices,
        )
    shield.save(out)
    kept = [("Kept trigger", lesson.id) for lesson in shield.blueprint.known_triggers]
    print_summary(shield.blueprint, *kept, ("Shield", str(out)))
    warn_of_attacks(files, set(shield.blueprint.summary.suspects))
