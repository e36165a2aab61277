"""The fit images grouped by the victim's own answers."""

import numpy as np
import scipy

from cleann_backend.arrays import Array


def class_means(rows: Array, logits: Array) -> tuple[Array, Array]:
    """Each class's mean, or zero where it has no rows, and its number of rows."""
    labels, classes = logits.argmax(axis=1), logits.shape[1]
    counts = np.bincount(labels, minlength=classes)
    shares = (1 / counts[labels]).astype(np.float32)
    averaging = scipy.sparse.csr_array(
        (shares, (labels, np.arange(len(rows)))), (classes, len(rows))
    )
    return averaging @ rows, counts
