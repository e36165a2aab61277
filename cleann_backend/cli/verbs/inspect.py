"""`cleann inspect`: what a shield holds."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import AsJson, ShieldOrServed
from cleann_backend.cli.support.console import note


def inspect(
    shield: ShieldOrServed,
    as_json: AsJson = False,
    pictures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Draw each learned trigger there, as ID.png.")
    ] = None,
) -> None:
    """Check a shield's files, and show what it holds."""
    from cleann_backend.cli.support.fitting import shield_blueprint
    from cleann_backend.cli.support.outputs import write_output
    from cleann_backend.cli.support.summary import print_summary
    from cleann_backend.report import triggers
    from cleann_backend.shield import LearnedTrigger

    blueprint = shield_blueprint(shield)
    config, lessons, spec = blueprint.config, blueprint.known_triggers, blueprint.victim.spec
    for lesson in (*lessons, *blueprint.barred) if pictures else ():
        drawing = triggers.as_picture(LearnedTrigger.of(lesson, blueprint), blueprint)
        write_output(file := Path(pictures or "", f"{lesson.id}.png"), drawing)
        note(f"Wrote {file}")
    if as_json:
        parts = {"victim": spec, "config": config, "summary": blueprint.summary}
        facts = {name: part.model_dump(mode="json") for name, part in parts.items()}
        learned = {
            "trigger_target": lessons[-1].target if lessons else None,
            "trigger_targets": [lesson.target for lesson in lessons],
            "triggers": list(map(triggers.as_json, lessons)),
            "kept_out": list(map(triggers.as_json, blueprint.barred)),
        }
        print(json.dumps(facts | learned))
        return
    chosen = config.model_dump(mode="json", exclude_defaults=True)
    thresholds = blueprint.summary.thresholds
    rows, columns = blueprint.tensors["cleann_mask"].shape
    print_summary(
        blueprint,
        ("Thresholds", ", ".join(f"{name} {limit:.3g}" for name, limit in thresholds.items())),
        ("Left out", f"{len(blueprint.summary.suspects):,} fit images that looked triggered"),
        ("Mask", f"{rows} x {columns} patches, in the output cleann_mask"),
        ("Fit settings", json.dumps(chosen) if chosen else "the defaults"),
        *[("Trigger", triggers.in_words(lesson, spec)) for lesson in lessons]
        or [("Trigger", "none learned")],
        *[
            ("Kept out", f"{each.id}: target {triggers.target_of(each.target, spec)}")
            for each in blueprint.barred
        ],
    )
