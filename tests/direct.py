"""The paper's formulas, written slowly and plainly, sharing no code with the package.

A density takes the rows' outcomes, their linear predictors, the parameters and the rows.
"""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, ndtr

STEP = 1e-4


def binary_density(name):
    cdf = ndtr if "Probit" in name else expit

    def density(y, eta, params, rows):
        zero, one = cdf(-eta), cdf(eta)
        if "MNAR" not in name:
            return np.log(np.where(y == 1, one, zero) + 1e-300)
        a = rows["x"].to_numpy() * params[2] + rows["w"].to_numpy() * params[3]
        lost0, lost1 = expit(a), expit(a + params[4])
        seen = np.where(y == 1, one * (1 - lost1), zero * (1 - lost0))
        return np.log(np.where(np.isnan(y), zero * lost0 + one * lost1, seen) + 1e-300)

    return density


def time_law(name, eta, shape):
    """Return a SciPy distribution with its arguments."""
    scale = np.exp(eta)
    return {
        "StratWeibull": (stats.weibull_min, (shape, 0, scale)),
        "StratLogLogistic": (stats.fisk, (shape, 0, scale)),
        "StratLogNormal": (stats.lognorm, (shape, 0, scale)),
        "StratGamma": (stats.gamma, (shape, 0, scale / shape)),
    }[name]


def survival_density(name):
    def density(y, eta, params, rows=None):
        (time, event), (law, arguments) = y, time_law(name, eta, params[-1])
        with np.errstate(all="ignore"):
            if np.ndim(event) == 0:
                return (law.logpdf if event else law.logsf)(time, *arguments)
            return np.where(event, law.logpdf(time, *arguments), law.logsf(time, *arguments))

    return density


def score(density, y, eta, params, rows):
    with np.errstate(invalid="ignore"):
        up, down = (density(y, eta + step, params, rows) for step in (STEP, -STEP))
        return (up - down) / (2 * STEP)


def best_predictor(density, y, params, rows, columns):
    """Return the linear predictor of one cluster, at its best intercept."""
    eta = rows[columns].to_numpy() @ params[: len(columns)]
    grid = np.arange(-20.0, 20.0, 0.5)
    rough = grid[np.argmax(density(y, eta + grid[:, None], params, rows).sum(axis=1))]

    def slope(intercept):
        return score(density, y, eta + intercept, params, rows).sum()

    return eta + optimize.brentq(slope, rough - 0.5, rough + 0.5)


def modified_loglike(density, outcomes, clusters, ml, params, product, columns=("x", "w")):
    """Sum l + log(j) / 2 - log(I); `product(rows, ml_eta, ml_score, score)` gives I."""
    total, columns = 0.0, list(columns)
    ml, params = np.asarray(ml), np.asarray(params)
    for rows in clusters:
        y = outcomes(rows)
        ml_eta, eta = (best_predictor(density, y, at, rows, columns) for at in (ml, params))
        up, down = (score(density, y, eta + step, params, rows).sum() for step in (1e-3, -1e-3))

        def scorer(eta, params, rows=rows):
            return lambda drawn, shift=0.0: score(density, drawn, eta + shift, params, rows)

        big_i = product(rows, ml_eta, scorer(ml_eta, ml), scorer(eta, params))
        total += (
            density(y, eta, params, rows).sum() + np.log((down - up) / 2e-3) / 2 - np.log(big_i)
        )
    return total


def censoring_law(time, event):
    """Return the Kaplan-Meier atoms and masses of the censoring time, ending with inf."""
    atoms, masses, left = np.unique(time[event == 0]), [], 1.0
    for atom in atoms:
        masses.append(left * np.sum((time == atom) & (event == 0)) / np.sum(time >= atom))
        left -= masses[-1]
    return np.append(atoms, np.inf), np.append(masses, left)


def fitted_clusters(results, data):
    effects = results.group_effects
    return [rows for label, rows in data.groupby("id") if np.isfinite(effects[label])]


def pattern_probabilities(name, rows, params, levels, patterns):
    """Return the probability of each pattern (a line each) of one cluster, at each intercept.

    A dynamic model's first row is its initial one, and is no part of a pattern.
    """
    density, params = binary_density(name), np.asarray(params)
    eta = rows[["x", "w"]].to_numpy() @ params[:2]
    if "Dynamic" in name:
        lags = np.column_stack([np.full(len(patterns), rows["y"].iloc[0]), patterns[:, :-1]])
        eta = eta[1:] + params[2] * lags
    at_levels = [density(patterns, eta + level, params, rows).sum(axis=1) for level in levels]
    return np.exp(np.column_stack(at_levels))
