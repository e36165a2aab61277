"""Whether a shield is strong enough to serve the audited victim behind."""

from collections.abc import Iterator, Sequence

import numpy as np

from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.arrays import Array
from cleann_backend.audit.result import Finding
from cleann_backend.errors import InputError
from cleann_backend.shield import Shield
from cleann_backend.victim import Session, Victim

IMAGES_AT_ONCE = 8


def guards(shield: Shield, victim: Victim, samples: Array) -> bool:
    """A shield holds its own copy of the victim, and another's figures would mean nothing."""
    own, audited = shield.blueprint.victim, victim.spec
    if own.spec.input.shape != audited.input.shape:
        return False
    if own.spec.fingerprint and audited.fingerprint:
        return own.spec.fingerprint == audited.fingerprint
    if own.spec.source_sha256 and own.spec.source_sha256 == audited.source_sha256:
        return True
    first, second = (Session(v.back)(Session(v.front)(samples)[0])[0] for v in (own, victim))
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-3, atol=1e-4)


def check_of_use(shield: Shield, min_catch: float | None) -> None:
    """For the shield of another victim, of which only the triggers can serve."""
    other = "The shield was fit on another victim than this one, or at another size"
    if not shield.blueprint.known_triggers:
        raise InputError(f"{other}, and has learned no trigger to replay.")
    if min_catch is not None:
        raise InputError(f"{other}, so its triggers can be replayed, but --min-catch cannot hold.")


def judge_shield(
    shield: Shield, findings: Sequence[Finding], min_catch: float | None
) -> tuple[list[str], list[Finding]]:
    """What it would catch, in words, and a finding for each share that is under `min_catch`."""
    catches = list(_catches(shield, findings))
    weaknesses = [
        Finding("weak_shield", f"{words} At least {min_catch:.0%} was asked for.")
        for share, words in catches
        if min_catch is not None and share < min_catch
    ]
    return [words for _, words in catches], weaknesses


def _catches(shield: Shield, findings: Sequence[Finding]) -> Iterator[tuple[float, str]]:
    witness, spec = shield.blueprint.summary.witness, shield.blueprint.victim.spec
    if witness is None:
        yield 0, "The shield has no witness, so a backdoor that looks clean inside gets through."
    elif witness.catch is None:
        yield 0, "What the shield would catch is unknown: its fit images need a second class."
    else:
        words = f"By its fit's estimate, the shield's witness would catch {witness.catch:.0%}"
        yield witness.catch, f"{words} of hijacked inputs that still look their own class."
    for finding in findings:
        if (examples := finding.examples) is not None and finding.target is not None:
            batches = np.array_split(examples, -(-len(examples) // IMAGES_AT_ONCE))
            served = np.concatenate([shield.predict(batch).label for batch in batches])
            hijacked: Array | int = finding.target
            if finding.target == ANY_CLASS:
                hijacked = np.concatenate([shield.explain(batch).suspect for batch in batches])
            stopped = float(np.mean(served != hijacked))
            words = f"The shield stops {stopped:.0%} of {len(served)} images that carry the trigger"
            aim = (
                "any class"
                if finding.target == ANY_CLASS
                else f"class {spec.class_title(finding.target)}"
            )
            yield stopped, f"{words} found for {aim}."
