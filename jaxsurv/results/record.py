"""What the writers of files and reports read from a result."""

from collections.abc import Mapping
from typing import Any, Protocol

import pandas as pd


class Record(Protocol):
    """A result's texts and tables. `Result` describes each of them."""

    @property
    def _table(self) -> pd.DataFrame: ...

    @property
    def description(self) -> str: ...

    @property
    def inference(self) -> str: ...

    @property
    def source(self) -> str: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...

    @property
    def call(self) -> Mapping[str, Any]: ...

    @property
    def diagnostics(self) -> Mapping[str, Any]: ...

    def summary(self) -> pd.DataFrame: ...

    def scales(self) -> pd.DataFrame: ...
