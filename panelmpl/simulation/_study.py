"""Run estimators on many simulated samples."""

import inspect
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelmpl._errors import held_warnings, listing, warn
from panelmpl._inference.reference import critical_value
from panelmpl._input.arguments import seed_from, whole_number
from panelmpl._parallel import replicate_rng, run_batches
from panelmpl.simulation._checkpoint import Checkpoint
from panelmpl.simulation._measures import measures

# What one estimator made of one sample: "error", or "values", "boundary" and "warned".
Outcome = dict[str, Any]
Record = dict[str, Outcome]


def run_study(
    generator: Callable[[np.random.Generator], Any],
    estimators: Mapping[str, Callable[..., Any]],
    truth: Mapping[str, Any] | None = None,
    *,
    nrep: int = 2000,
    rng: Any = 0,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Measure the bias, spread and 95% coverage of estimators on simulated samples.

    Parameters
    ----------
    generator : callable
        Takes a NumPy Generator and returns one sample.
    estimators : dict of callables
        Each takes a sample, and a Generator too if it has an argument ``rng``. It returns
        results with labelled ``params``, ``bse`` and ``conf_int()``, or a DataFrame with a
        row per parameter and the columns ``estimate``, ``std_err`` and, optionally,
        ``lower`` and ``upper``.
    truth : dict, optional
        The true values by parameter, or such a dict for each estimator. The default is
        ``generator.truth``.
    nrep : int
        The number of samples.
    rng : int, numpy.random.Generator or None
    n_jobs : int, optional
        As in joblib. The numbers do not depend on it.
    checkpoint : path, optional
        A file that keeps finished samples. The same call resumes from it, and a larger
        `nrep` extends it.
    progress : bool, optional
        Whether to show a progress bar. By default it does in a terminal.

    Returns
    -------
    DataFrame
        A row for each estimator and parameter. The measures are ``bias``, ``median_bias``,
        ``sd``, ``rmse``, ``mae`` (the median absolute error), ``se_over_sd`` and
        ``coverage``, each with its Monte Carlo error in ``<measure>_mcse``. They rest on the
        ``used`` samples whose estimate and error are finite. ``failed`` counts fits that
        raised or did not converge, ``boundary`` those with any infinite estimate, and
        ``warned`` those with a warning from panelmpl. ``attrs["failures"]`` has the causes.

    Examples
    --------
    >>> from panelmpl import PanelLogit
    >>> def mpl(data):
    ...     return PanelLogit.from_formula("y ~ x", data, groups="id").fit("mpl")
    >>> from panelmpl.simulation import BinaryDesign
    >>> table = run_study(BinaryDesign(100, 6, "none"), {"mpl": mpl}, nrep=20, progress=False)
    >>> int(table.loc[("mpl", "x"), "used"])
    20
    """
    nrep = whole_number("nrep", nrep, least=2)
    study = _Study(generator, estimators, _truths(generator, estimators, truth), seed_from(rng))
    store = None if checkpoint is None else study.resume(Path(checkpoint))
    records = [] if store is None else store.records[:nrep]
    for batch in run_batches(study.run, range(len(records), nrep), n_jobs, progress, "study"):
        records += batch
        if store is not None:
            store.add(batch)
    return study.summarise(records)


def _truths(
    generator: Any, estimators: Mapping[str, Any], truth: Mapping[str, Any] | None
) -> dict[str, dict[str, float]]:
    if (
        not isinstance(estimators, Mapping)
        or not estimators
        or not all(map(callable, estimators.values()))
    ):
        raise TypeError("estimators must be a dict from names to functions of a sample.")
    truth = getattr(generator, "truth", None) if truth is None else truth
    if not truth:
        raise TypeError("Pass truth, a dict of the true values by parameter name.")
    if not any(isinstance(value, Mapping) for value in truth.values()):
        return {name: dict(truth) for name in estimators}
    if set(truth) != set(estimators):
        raise ValueError(f"truth must have an entry for each estimator: {listing(estimators)}.")
    return {name: dict(truth[name]) for name in estimators}


@dataclass(frozen=True)
class _Study:
    generator: Callable[[np.random.Generator], Any]
    estimators: Mapping[str, Callable[..., Any]]
    truths: dict[str, dict[str, float]]
    seed: int

    def run(self, numbers: Sequence[int]) -> list[Record]:
        return [self._sample(number) for number in numbers]

    def _sample(self, number: int) -> Record:
        data = self.generator(replicate_rng(self.seed, number, 0))
        record = {}
        for name, estimator in self.estimators.items():
            takes_rng = "rng" in inspect.signature(estimator).parameters
            extra = {"rng": replicate_rng(self.seed, number, 1)} if takes_rng else {}
            own = data.copy() if isinstance(data, pd.DataFrame | np.ndarray) else data
            try:
                with held_warnings() as messages:
                    outcome = _read(estimator(own, **extra), list(self.truths[name]))
                record[name] = outcome | {"warned": bool(messages)}
            except Exception as error:
                record[name] = {"error": f"{type(error).__name__}: {str(error).split('. ')[0]}"}
        return record

    def resume(self, path: Path) -> Checkpoint:
        parameters = {name: list(truth) for name, truth in self.truths.items()}
        store = Checkpoint(path, {"seed": self.seed, "parameters": parameters})
        # Functions cannot be compared, but what they make of the first sample can.
        for stored in store.records[:1]:
            for name, outcome in self._sample(0).items():
                old, new = stored[name].get("values", np.nan), outcome.get("values", np.nan)
                if not np.allclose(old, new, rtol=1e-6, atol=0, equal_nan=True):
                    raise store.mismatch(f"{name!r} now gives other numbers on the first sample")
        return store

    def summarise(self, records: list[Record]) -> pd.DataFrame:
        rows, failures = {}, {}
        for name, truth in self.truths.items():
            fits = [record[name] for record in records if "values" in record[name]]
            causes = Counter(record[name]["error"] for record in records if "error" in record[name])
            failures[name] = dict(causes)
            for k, (parameter, value) in enumerate(truth.items()):
                samples = np.array([fit["values"][k] for fit in fits]).reshape(-1, 4)
                usable = samples[np.isfinite(samples[:, :2]).all(axis=1)]
                rows[name, parameter] = measures(usable, value) | {
                    "used": len(usable),
                    "failed": causes.total(),
                    "boundary": sum(fit["boundary"] for fit in fits),
                    "warned": sum(fit["warned"] for fit in fits),
                }
            if causes:
                warn(
                    f"{name!r} failed on {causes.total()} of {len(records)} samples, which its "
                    f"measures leave out. The commonest cause: {causes.most_common(1)[0][0]}",
                    ConvergenceWarning,
                )
        index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "parameter"])
        table = pd.DataFrame(list(rows.values()), index)
        table.attrs["failures"] = failures
        return table


def _read(result: Any, parameters: list[str]) -> Outcome:
    if isinstance(result, pd.DataFrame):
        names = list(result.index)
        estimate = np.asarray(result["estimate"])
        error = np.asarray(result["std_err"])
        wald = estimate[:, None] + np.outer(error, [-1, 1]) * critical_value(0.05)
        ends = np.asarray(result[["lower", "upper"]]) if "lower" in result else wald
    else:
        if not getattr(
            result, "converged", getattr(result, "mle_retvals", {}).get("converged", True)
        ):
            return {"error": "The fit did not converge"}
        params = result.params
        names = list(params.index if isinstance(params, pd.Series) else result.model.exog_names)
        estimate, error, ends = map(np.asarray, (params, result.bse, result.conf_int()))
    absent = [name for name in parameters if name not in names]
    if absent:
        return {"error": f"The results have no parameter {listing(absent)}"}
    values = np.column_stack([estimate, error, ends]).astype(float)[
        [names.index(name) for name in parameters]
    ]
    if not (np.isinf(values[:, 0]) | np.isfinite(values[:, :2]).all(axis=1)).all():
        return {"error": "An estimate or its standard error is NaN"}
    return {"values": values.tolist(), "boundary": bool(np.isinf(estimate).any())}
