"""`cleann inspect`: what a shield holds."""

import json

from cleann_backend.cli.support.arguments import AsJson, ShieldPath


def inspect(shield: ShieldPath, as_json: AsJson = False) -> None:
    """Check a shield's files, and show what it holds."""
    from cleann_backend.cli.support.summary import print_summary
    from cleann_backend.shield import load_blueprint

    blueprint = load_blueprint(shield)
    config, targets = blueprint.config, [trigger.target for trigger in blueprint.triggers]
    if as_json:
        parts = {"victim": blueprint.victim.spec, "config": config, "summary": blueprint.summary}
        facts = {name: part.model_dump(mode="json") for name, part in parts.items()}
        latest = targets[-1] if targets else None
        print(json.dumps(facts | {"trigger_target": latest, "trigger_targets": targets}))
        return
    chosen = config.model_dump(mode="json", exclude_defaults=True)
    rows, columns = blueprint.wires["cleann_mask"].shape
    print_summary(
        blueprint,
        ("Suspects", f"{len(blueprint.summary.suspects):,} left out of the fit"),
        ("Mask", f"{rows} x {columns} patches"),
        ("Settings", json.dumps(chosen) if chosen else "the defaults"),
        *[("Trigger", f"learned, with target class {target}") for target in targets]
        or [("Trigger", "none learned")],
    )
