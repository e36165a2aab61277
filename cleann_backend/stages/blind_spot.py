"""Where a shield's witness cannot speak, in one line for whoever fits or serves it."""

import re

from cleann_backend.stages.blueprint import Blueprint

WANTED_A_CLASS, MOST_NAMED = 20, 5


def blind_spot(blueprint: Blueprint) -> str | None:
    spec, thin = blueprint.victim.spec, blueprint.summary.thin_classes
    if blueprint.config.paper:
        return None
    if blueprint.witness is None:
        return (
            "This shield has no witness, so it is blind to any trigger that shows neither in the "
            "image nor inside the victim. Fit again without `--witness none`."
        )
    if not thin:
        return None
    # ImageNet's names are lists of synonyms, and the first will do.
    titles = [re.sub(r",.*\)$", ")", spec.class_title(label)) for label in thin[:MOST_NAMED]]
    named = "; ".join(titles)
    if others := len(thin) - len(titles):
        named += f"; and {others:,} more"
    return (
        f"The witness is blind in {len(thin):,} of {spec.classes:,} classes, which have too few "
        f"fit images: {named}. Faint triggers to or from them get through, and their clean inputs "
        f"raise more alarms. Fit again with {WANTED_A_CLASS} images of each, or a --second-model."
    )
