"""Say so when an estimated curve is one that no population could have."""

import numpy as np

from jaxsurv.errors import warn

# Nearly every such estimate wavers by a little, which is said but not warned of.
_SLIGHT, _ROUNDING = 0.01, 1e-6


def note_impossible_curve(survival: np.ndarray, subject: str, advice: str) -> str:
    """A sentence for the result if `survival` [T, ...] leaves [0, 1] or rises; otherwise nothing."""
    faults = {
        "goes above 1": np.max(survival) - 1,
        "goes below 0": -np.min(survival),
        "rises": np.max(survival - np.minimum.accumulate(survival, axis=0)),
    }
    found = {fault: size for fault, size in faults.items() if size > _ROUNDING}
    if not found:
        return ""
    sentence = (
        f"{subject} {' and '.join(f'{fault} by {size:.2g}' for fault, size in found.items())}."
    )
    if max(found.values()) > _SLIGHT:
        warn(f"{sentence} {advice}")
    return f" {sentence}"
