"""What a fit found out, for the person who ran it."""

from cleann_backend.arrays import Record


class WitnessSummary(Record):
    name: str
    agreement: float
    """How often it names the victim's class, on held-out images."""
    catch: float | None
    """The mean of `FitSummary.witness_catch`."""
    catch_if_unsure: float | None
    """The same, against a backdoor that makes the victim answer by a hair."""
    catch_with_twice_the_images: float | None
    """An estimate."""


class FitSummary(Record):
    images: int
    """Fit images used: suspects and copies are left out."""
    classes_seen: int
    thresholds: dict[str, float]
    expected_fpr: float
    fpr_interval: tuple[float, float]
    """Holds the true rate in nine fits of ten."""
    smaller_fpr: float
    images_needed: int
    """For `smaller_fpr`."""
    chebyshev_bound: float | None = None
    """The most false alarms that the thresholds allow, by any distribution. Paper preset only."""
    suspects: tuple[int, ...] = ()
    """Indices of fit images that look triggered."""
    warnings: tuple[str, ...] = ()
    witness: WitnessSummary | None = None
    witness_catch: tuple[float | None, ...] = ()
    """For each class, the share of other classes' images that would be flagged if given it."""
    copies: int = 0
    """Fit images left out as copies of another, such as further frames of one scene."""
    thin_classes: tuple[int, ...] = ()
    """Those with too few fit images for the witness to vouch for, or with none."""
    on_a_device: bool = False
    """The victim and the witness ran elsewhere than on a CPU."""
