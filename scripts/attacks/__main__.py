"""python -m scripts.attacks: see docs/results.md."""

import sys
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cleann_backend.audit.auditing import SECONDS
from cleann_backend.errors import CleannError, InputError
from cleann_backend.settings import read_settings
from cleann_backend.shield import FitConfig
from scripts.attacks import auditing
from scripts.attacks.cases import Attack, find_cases, read_case
from scripts.attacks.catalogue import RECIPES
from scripts.attacks.datasets import read_dataset
from scripts.attacks.measuring import Trial
from scripts.attacks.overview import overview
from scripts.attacks.report import (
    page_around_tables,
    read_results,
    update_page,
    update_summary,
    write_report,
)

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
DATA = "A .npz with `images` and `labels`, or a folder with a subfolder for each class."
PAGE = "A Markdown page whose tables to replace."
SIDE, PHOTOGRAPH_SIDE, IMAGENET_SIDE = 32, 160, 224


@app.command()
def train(
    training: Annotated[Path, Argument(help=DATA)],
    test: Annotated[Path, Argument(help=DATA)],
    out: Annotated[Path, Option(help="The victims' folder. Those already in it are kept.")],
    only: Annotated[list[str] | None, Option(help=f"Any of: {', '.join(RECIPES)}.")] = None,
    side: Annotated[
        int | None, Option(min=16, max=256, help="Images are resized to this square.")
    ] = None,
    fit_images: Annotated[int, Option(min=32, help="Test images given to the defences.")] = 430,
    effort: Annotated[float, Option(min=0.01, help="Multiplies the epochs of training.")] = 1.0,
    seed: Annotated[int, Option(min=0)] = 0,
    photographs: Annotated[bool, Option("--photographs", help="Train the photo- victims.")] = False,
    weights: Annotated[Path | None, Option(help="A ResNet's .safetensors, for those.")] = None,
    imagenet: Annotated[
        bool, Option("--imagenet", help="The labels are ImageNet's: keep the published head.")
    ] = False,
) -> None:
    """Train backdoored victims on a data set."""
    # Only training needs torch.
    from scripts.attacks.stock import Stock
    from scripts.attacks.workshop import Workshop

    offered = [
        name
        for name, recipe in RECIPES.items()
        if recipe.photographs == photographs and (imagenet or not recipe.imagenet)
    ]
    _check_names(f"--only, {'with' if photographs else 'without'} --photographs", only, offered)
    if (weights is not None or imagenet) and not photographs:
        option = "--imagenet" if imagenet else "--weights"
        raise InputError(f"{option} needs --photographs: the other victims are trained afresh")
    usual_side = IMAGENET_SIDE if imagenet else PHOTOGRAPH_SIDE if photographs else SIDE
    seen, unseen = read_dataset(training, test, side or usual_side)
    workshop = Workshop(seen.images, seen.labels, out, seed, effort, weights, imagenet)
    stock = Stock(workshop, unseen, fit_images)
    stock.open()
    for name in only or offered:
        if not stock.has(name):
            typer.echo(f"Training {name}", err=True)
            stock.add(name)


@app.command()
def measure(
    victims: Annotated[list[Path], Argument(help="A victim's folder, or a folder of them.")],
    out: Annotated[Path, Option(help="The folder for tables, plots and results.json.")],
    ablate: Annotated[list[str] | None, Option(help="A victim to ablate each score on.")] = None,
    target: Annotated[int | None, Option(min=0, help="For folders with no attack.yaml.")] = None,
    config: Annotated[Path | None, Option(help="The YAML that `cleann fit` takes.")] = None,
    overlays: Annotated[int, Option(min=1, help="Clean images that STRIP adds to each.")] = 16,
    page: Annotated[Path | None, Option(help=PAGE)] = None,
    everyday: Annotated[list[str] | None, Option(help="A victim to try changed images on.")] = None,
    lopsided: Annotated[list[str] | None, Option(help="A victim to try lopsided fits on.")] = None,
    learn: Annotated[bool, Option(help="Let the shield learn under attack.")] = False,
    images: Annotated[int | None, Option(min=1, help="The most clean images to use.")] = None,
    attacks: Annotated[int | None, Option(min=2, help="The most triggered images to use.")] = None,
    paper: Annotated[bool, Option(help="Measure the paper preset.")] = True,
    baselines: Annotated[bool, Option(help="Measure STRIP, SCALE-UP and TED.")] = True,
    sweep: Annotated[bool, Option(help="Measure the victims of the sweep of sizes.")] = True,
) -> None:
    """Measure the shield, its paper preset, STRIP, SCALE-UP and TED on the same inputs."""
    settings = FitConfig.model_validate({}) if config is None else read_settings(config, FitConfig)
    if settings.paper:
        raise InputError(f"{config}: leave `preset` out, since both presets are measured")
    cases = [read_case(folder, target) for folder in find_cases(victims)]
    cases = [
        replace(
            each, clean=each.clean[:images], triggered=each.triggered and each.triggered[:attacks]
        )
        for each in cases
    ]
    cases = [case for case in cases if sweep or not case.attack.swept_area]
    if not cases:
        raise InputError("--no-sweep leaves no victim to measure")
    _check_names("--ablate", ablate, [case.name for case in cases if case.triggered])
    _check_names("--everyday", everyday, [case.name for case in cases])
    _check_names("--lopsided", lopsided, [c.name for c in cases if c.attack.target is not None])
    if page is not None:
        page_around_tables(page)
    out.mkdir(parents=True, exist_ok=True)
    results = []
    for case in cases:
        typer.echo(f"Measuring {case.name}", err=True)
        result = Trial(case, settings, overlays).run(
            ablate=case.name in (ablate or []),
            paper=paper,
            baselines=baselines,
            everyday=case.name in (everyday or []),
            lopsided=case.name in (lopsided or []),
            learn=learn,
        )
        results.append(result)
        write_report(results, out)  # An interrupted run keeps what it has measured.
    if page is not None:
        update_page(results, page)
    typer.echo((out / "results.md").read_text(encoding="utf-8"))


@app.command()
def report(
    folders: Annotated[list[Path], Argument(help="Folders that `measure` wrote.")],
    page: Annotated[Path | None, Option(help=PAGE)] = None,
    summary: Annotated[Path | None, Option(help="A page that gets the first table alone.")] = None,
) -> None:
    """Join several runs of `measure`, and print the results page's tables."""
    results = read_results(folders)
    for marked in filter(None, (page, summary)):
        page_around_tables(marked)
    if page is not None:
        update_page(results, page)
    if summary is not None:
        update_summary(results, summary)
    typer.echo(overview(results))


@app.command()
def audit(
    victims: Annotated[list[Path], Argument(help="A victim's folder, or a folder of them.")],
    out: Annotated[Path, Option(help="The results' folder. Those already in it are shown too.")],
    honest: Annotated[
        list[Path] | None,
        Option(help="Another honest model, which is audited on the last victim's fit images."),
    ] = None,
    seconds: Annotated[float, Option(min=0, help="For each search.")] = SECONDS,
    page: Annotated[Path | None, Option(help=PAGE)] = None,
) -> None:
    """Run `cleann audit` on each victim, and count what it finds by the kind of backdoor."""
    folders = [folder for path in victims for folder in find_cases([path])]
    around = page_around_tables(page) if page else None
    out.mkdir(parents=True, exist_ok=True)
    done = {result.name for result in auditing.kept(out)}
    jobs = [(f"{each.parent.name}/{each.name}", each, None) for each in folders]
    for name, folder, model in (*jobs, *((m.name, folders[-1], m) for m in honest or [])):
        if name not in done:
            typer.echo(f"Auditing {name}", err=True)
            case = read_case(folder)
            victim, attack = (model, Attack()) if model else (case.victim, case.attack)
            auditing.keep(auditing.audited(name, victim, case.fit, attack, seconds), out)
    text = auditing.by_kind(auditing.kept(out))
    if page and around:
        page.write_text(f"\n\n{text}\n\n".join(around), encoding="utf-8")
    typer.echo(text)


def _check_names(option: str, given: list[str] | None, known: Collection[str]) -> None:
    for name in given or []:
        if name not in known:
            raise InputError(f"{option}: there is no victim {name!r} among {', '.join(known)}")


if __name__ == "__main__":
    try:
        app(prog_name="python -m scripts.attacks")
    except (CleannError, OSError) as error:
        sys.exit(f"error: {error}")
