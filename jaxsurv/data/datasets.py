"""The example data sets. Their origins, licences and columns are in bundled/README.md."""

from importlib.resources import files

import pandas as pd

from jaxsurv.errors import choice

_NAMES = ("gbsg", "heart", "mgus2", "pbcseq", "infarction", "synthetic_registry")


def load_dataset(name: str) -> pd.DataFrame:
    """Return a bundled example data set.

    Args:
        name: "gbsg", hormone therapy and recurrence-free survival in breast cancer; "heart",
            start-stop rows of the Stanford transplant study; "mgus2", with competing risks;
            "pbcseq", repeated examinations in liver disease; or
            "infarction", to be set against the life table "slovenia". "synthetic_registry"
            holds no real patient: it is drawn from a published model, against "us_race".

    Example:
        >>> jaxsurv.load_dataset("gbsg").shape
        (686, 11)
    """
    path = files("jaxsurv.data") / "bundled" / f"{choice('name', name, _NAMES)}.csv"
    with path.open("rb") as stream:
        return pd.read_csv(stream)
