"""The performance measures of Morris, White and Crowther (2019), with their Monte Carlo errors.

They are kept as running sums, so a study of any size takes the same memory.
"""

import numpy as np

from jaxsurv.inference.intervals import t_quantile, two_sided_p

FIELDS = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
_SUMS = "runs fits error error2 error4 with_error variance variance2 with_interval covered tests rejected"


def completed(raw: np.ndarray, level: float, null: np.ndarray | float) -> np.ndarray:
    """The `FIELDS` [..., 5] from `Inferred` values [..., 7], with the missing ones filled in."""
    estimate, std_error, low, high, p_value, spread, df = np.moveaxis(raw.astype(float), -1, 0)
    spread = np.where(np.isnan(spread), std_error, spread)
    wald = np.isnan(low) & np.isnan(high)
    with np.errstate(all="ignore"):
        margin = t_quantile(df, (1 + level) / 2) * spread
        tail = two_sided_p(df, (estimate - null) / spread)
        low, high = np.where(wald, estimate - margin, low), np.where(wald, estimate + margin, high)
    fields = np.stack(
        [estimate, std_error, low, high, np.where(wald & np.isnan(p_value), tail, p_value)], -1
    )
    return np.where(np.isfinite(estimate)[..., None], fields, np.nan)


class Tally:
    """Sums for each of S scenarios and C pairs of method and term, whose true values are [S, C].

    `null` is one value or [C], and NaN for a term that is not tested.
    """

    def __init__(self, truth: np.ndarray, level: float, null: np.ndarray | float) -> None:
        self.truth, self.level, self.null = truth, level, np.broadcast_to(null, truth.shape[1:])
        self._centre = np.where(np.isfinite(truth), truth, 0)
        self._sums = np.zeros((*truth.shape, len(_SUMS.split())))

    def add(
        self, scenario: np.ndarray, values: np.ndarray, columns: np.ndarray | None = None
    ) -> None:
        """Count data sets of the scenarios [B] with the `FIELDS` [B, c, 5] of all or some `columns`."""
        columns = np.arange(len(self.null)) if columns is None else columns
        cells, null = (scenario[:, None], columns), self.null[columns]
        estimate, std_error, low, high, p_value = np.moveaxis(values, -1, 0)
        truth, error = self.truth[cells], np.nan_to_num(estimate - self._centre[cells])
        variance, with_interval = np.nan_to_num(std_error**2), ~np.isnan(low) & ~np.isnan(high)
        by_p = np.isfinite(p_value)
        rejected = np.where(by_p, p_value < 1 - self.level, (low > null) | (high < null))
        terms = [
            *(np.ones_like(error), np.isfinite(estimate), error, error**2, error**4),
            *(np.isfinite(std_error), variance, variance**2),
            *(with_interval & np.isfinite(truth), (low <= truth) & (truth <= high)),
            *((by_p | with_interval) & ~np.isnan(null), rejected & ~np.isnan(null)),
        ]
        np.add.at(self._sums, cells, np.stack(terms, axis=-1))

    def data_sets(self) -> int:
        """How many have been counted."""
        return int(self._sums[..., 0].max(axis=1).sum())

    def measures(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each measure [S, C] and its Monte Carlo error; NaN where it does not apply."""
        sums = dict(zip(_SUMS.split(), np.moveaxis(self._sums, -1, 0), strict=True))
        n, known = sums["fits"], np.where(np.isfinite(self.truth), 1, np.nan)

        def share(count: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return count / total, np.sqrt(count * (total - count) / total**3)

        def root_mean(
            first: np.ndarray, second: np.ndarray, n: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            mean = first / n
            return np.sqrt(mean), np.sqrt(
                np.maximum(second / n - mean**2, 0) / (n - 1) / (4 * mean)
            )

        with np.errstate(all="ignore"):
            bias = sums["error"] / n
            empirical = np.sqrt(np.maximum(sums["error2"] - n * bias**2, 0) / (n - 1))
            bias_error, empirical_error = empirical / np.sqrt(n), empirical / np.sqrt(2 * (n - 1))
            model, model_error = root_mean(sums["variance"], sums["variance2"], sums["with_error"])
            rmse, rmse_error = root_mean(sums["error2"], sums["error4"], n)
            ratio = model / empirical
            scale = np.where(self.truth == 0, np.nan, self.truth)
            rejection, rejection_error = share(sums["rejected"], sums["tests"])
            is_null = np.abs(self.truth - self.null) <= 1e-12
            return {
                "mean": (self._centre + bias, bias_error),
                "bias": (known * bias, bias_error),
                "relative_bias": (bias / scale, bias_error / np.abs(scale)),
                "empirical_se": (empirical, empirical_error),
                "model_se": (model, model_error),
                "se_ratio": (
                    ratio,
                    ratio * np.hypot(model_error / model, empirical_error / empirical),
                ),
                "rmse": (known * rmse, rmse_error),
                "coverage": share(sums["covered"], sums["with_interval"]),
                "size": (np.where(is_null, rejection, np.nan), rejection_error),
                "power": (np.where(is_null, np.nan, rejection), rejection_error),
                "failed": share(sums["runs"] - n, sums["runs"]),
            }
