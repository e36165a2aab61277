"""Numbers and names as they are shown."""

from datetime import UTC, datetime


def printable(text: str) -> str:
    """A file's name may hold control codes, or bytes that are not text at all."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def percent(share: float) -> str:
    """To three digits, so that a small rate is not shown as none."""
    return f"{100 * share:.3g}%"


def moment(time: datetime) -> str:
    return f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
