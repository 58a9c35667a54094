"""The paper's seven measures of an estimator, each with its Monte Carlo error."""

import numpy as np

from panelmpl._arrays import Array

MEASURES = ["bias", "median_bias", "sd", "rmse", "mae", "se_over_sd", "coverage"]


def measures(samples: Array, truth: float) -> dict[str, float]:
    """Summarise rows of (estimate, standard error, lower end, upper end)."""
    names = MEASURES + [f"{name}_mcse" for name in MEASURES]
    if len(samples) < 2:
        return dict.fromkeys(names, np.nan)
    estimate, std_err, lower, upper = samples.T
    error, covered = estimate - truth, (lower <= truth) & (truth <= upper)
    sd, rmse = error.std(ddof=1), np.sqrt(np.mean(error**2))

    def of_mean(values: Array) -> float:
        return float(values.std(ddof=1) / np.sqrt(len(values)))

    def of_median(values: Array) -> float:
        # The median's rank has a standard deviation of half the root of the count.
        reach = min(1 / np.sqrt(len(values)), 0.5)
        return float(np.ptp(np.quantile(values, [0.5 - reach, 0.5 + reach])) / 4)

    with np.errstate(all="ignore"):
        ratio, on_sd = std_err.mean() / sd, (error - error.mean()) ** 2 / (2 * sd)
        values = [
            error.mean(),
            np.median(error),
            sd,
            rmse,
            np.median(np.abs(error)),
            ratio,
            covered.mean(),
        ]
        errors = [
            of_mean(error),
            of_median(error),
            of_mean(on_sd),
            of_mean(error**2 / (2 * rmse)),
            of_median(np.abs(error)),
            of_mean((std_err - ratio * on_sd) / sd),
            of_mean(covered),
        ]
    return dict(zip(names, map(float, values + errors), strict=True))
