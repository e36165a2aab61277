"""What the shield says of an input."""

from enum import IntEnum


class Verdict(IntEnum):
    """What the client gets: the victim's answer, its answer after a check, or a best guess.

    Examples
    --------
    >>> Verdict(2).name
    'BLOCKED'
    """

    CLEAN = 0
    """Not flagged. The output is the victim's own."""
    REPAIRED = 1
    """Flagged, and the output is the victim's own: on a repair, or if uncontradicted, the input."""
    BLOCKED = 2
    """Flagged and not repaired. The label is a best guess: only in a hurry the suspect class."""
