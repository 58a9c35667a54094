"""A small data set for each model, so that a test can run on all of them."""

import json
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import panelmpl
from panelmpl._estimators.registry import available
from panelmpl._inference.likelihood_ratio import LikelihoodRatios

DATA = Path(__file__).parent / "data"
ROOT = Path(__file__).parent.parent
FROM_R = json.loads((DATA / "from_r.json").read_text())
ML_FITS = json.loads((DATA / "ml_fits.json").read_text())
TOENAIL_TERMS = "month + month:treatment"
# A hazard of dropout that is the same at every visit.
CONSTANT = "0 + I(0 * period + 1)"
AS_PUBLISHED = f"0 + {TOENAIL_TERMS}"
# The sandwich of other packages.
PLAIN = {"small_sample": False}
_DEPENDENT = "ignore:The standard errors are too small"


# The samples here are small, so a fit may rightly warn of its bias in a test of something else.
# The real ones have dependent rows, and the survival ones are Weibull whatever law is fitted.
allow_bias = pytest.mark.filterwarnings(
    "ignore:The clusters are too short",
    "ignore:With an intercept in the missingness model",
    "ignore:The counts are overdispersed",
    "ignore:The survival times do not follow this law",
    "ignore:The hazards are not proportional",
    "ignore:The strata are too small",
    _DEPENDENT,
)
allow_dependence = pytest.mark.filterwarnings(_DEPENDENT)
allow_shared_gaps = pytest.mark.filterwarnings("ignore:No cluster is seen between")
allow_far_gamma2 = pytest.mark.filterwarnings("ignore:At gamma2 = ")


class PanelNormal(panelmpl.ClusterModel):
    """A user's own model. Saved files know it by this name, which a built-in one has too."""

    extra_params = {"sigma": 1.0}
    positive_params = ["sigma"]

    def logpdf(self, y, eta, sigma):
        return -0.5 * ((y - eta) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))

    def simulate(self, rng, eta, sigma):
        return rng.normal(eta, sigma)


@dataclass(frozen=True, eq=False)
class Example:
    """Every data set has the columns id, period, x, w, arm, fixed and y; some have event."""

    model: type
    kind: str
    options: dict = field(default_factory=dict)

    def data(self, n_clusters=60, size=None, seed=3):
        return self._drawn(n_clusters, size or self.size(6), seed).copy()

    @lru_cache(maxsize=50)  # noqa: B019
    def _drawn(self, n_clusters, size, seed):
        rng = np.random.default_rng(seed)
        ids, periods = np.divmod(np.arange(n_clusters * size), size)
        x, w = rng.normal(size=(2, len(ids)))
        eta = rng.normal(0, 0.7, n_clusters)[ids] + 0.7 * x - 0.3 * w
        frame = pd.DataFrame({"id": ids, "period": periods, "x": x, "w": w, "fixed": ids % 5 * 1.0})
        frame["arm"] = rng.choice(["a", "b", "c"], len(ids))
        if self.kind == "time":
            failure = np.exp(eta) * rng.weibull(1.5, len(ids))
            limit = rng.exponential(2.5, len(ids))
            return frame.assign(y=np.minimum(failure, limit), event=(failure <= limit) * 1)
        if self.kind == "real":
            return frame.assign(y=eta + stats.norm.rvs(size=len(ids), random_state=rng))
        if self.kind == "limited":
            return frame.assign(y=np.maximum(eta + rng.normal(0.5, 1, len(ids)), 0.0))
        if self.kind == "nominal":
            utility = np.outer([0, 1, -0.5], eta) + rng.gumbel(size=(3, len(ids)))
            return frame.assign(y=1.0 * utility.argmax(axis=0))
        if self.kind == "count":
            frailty = rng.gamma(2, 1 / 2, len(ids)) if "Negative" in self.model.__name__ else 1
            return frame.assign(y=1.0 * rng.poisson(np.exp(eta + 0.5) * frailty))
        if self.kind == "ordered":
            cuts = [-0.7, 1.0] if self.is_dropout else [-1, 0.3, 1.5]
            y = 1.0 * np.digitize(eta + rng.logistic(size=len(ids)), cuts)
        else:
            y = 1.0 * (rng.random(len(ids)) < expit(eta))
        if self.is_dropout:
            leaves = (periods > 0) & (
                rng.random(len(ids)) < expit(np.roll(y / max(y.max(), 1), 1) - 3)
            )
            return frame.assign(y=np.where(pd.Series(leaves).groupby(ids).cummax(), np.nan, y))
        lost = self.is_mnar & (rng.random(len(ids)) < expit(2.5 * x + 0.5 * y))
        return frame.assign(y=np.where(lost, np.nan, y))

    @property
    def name(self):
        return "OwnNormal" if self.is_own else self.model.__name__

    @property
    def is_own(self):
        return self.model is PanelNormal

    @property
    def is_least_squares(self):
        return self.model is panelmpl.PanelNormal

    @property
    def stands_for_its_kind(self):
        return self.model.__name__ in ONE_OF_EACH_KIND

    def size(self, usual):
        """Ratings with dropout have so many outcomes that their clusters and scale are short."""
        return usual // 2 + 1 if self.is_dropout and self.kind == "ordered" else usual

    @property
    def weighs_rows(self):
        return self.is_poisson or self.is_least_squares or self.is_cox

    @property
    def is_mnar(self):
        return "MNAR" in self.model.__name__

    @property
    def is_poisson(self):
        return self.model is panelmpl.PanelPoisson

    @property
    def is_cox(self):
        return self.model is panelmpl.StratCox

    @property
    def is_accelerated(self):
        return self.kind == "time" and not (self.is_cox or self.model is panelmpl.StratSpline)

    @property
    def columns(self):
        """The options that name columns."""
        return {role: name for role, name in self.options.items() if isinstance(name, str)}

    def named(self, term):
        """Return the name of a term's first parameter."""
        return "1:" * self.is_nominal + term

    @property
    def is_nominal(self):
        return self.kind == "nominal"

    @property
    def is_unbiased(self):
        return self.is_poisson or self.is_cox

    @property
    def needs_a_covariate(self):
        return self.is_unbiased or (self.kind in ("binary", "nominal") and not self.is_dynamic)

    @property
    def is_dynamic(self):
        return "time" in self.options and not self.is_dropout

    @property
    def is_dropout(self):
        return "Dropout" in self.model.__name__

    @property
    def methods(self):
        return list(available(self.model.__new__(self.model)._family()))

    def build(self, data=None, formula="y ~ x + w", groups="id", **options):
        data = self.data() if data is None else data
        return self.model.from_formula(formula, data, groups, **self.options | options)

    def build_simplest(self, data=None, formula="y ~ x + w", **options):
        """Take the paper's model of missingness, or a hazard of dropout that is constant."""
        if self.is_mnar or self.is_dropout:
            terms = CONSTANT if self.is_dropout else f"0 + {formula.partition('~')[2]}"
            options.setdefault("missing_formula", terms)
        return self.build(data, formula, **options)

    def fit(self, *args, **kwargs):
        """Fit by a method that does not depend on the order of the rows."""
        return self._quickly("profile" if self.is_own else "mpl", *args, **kwargs)

    def read(self, *args, **kwargs):
        """Fit by the quickest method that depends on all that was read, to test the reading.

        Only the MPL uses the censoring times of the clusters that have no event.
        """
        return self._quickly("mpl" if self.kind == "time" else "profile", *args, **kwargs)

    def _quickly(self, method, data=None, formula="y ~ x + w", groups="id", **options):
        """The paper's model of missingness needs no first step, and the Hessian no scores."""
        if self.is_mnar:
            options.setdefault("missing_formula", f"{formula.partition('~')[2]} - 1")
        cov_type = None if "weights" in options else "nonrobust"
        return self.build(data, formula, groups, **options).fit(method, cov_type=cov_type)


EXAMPLES = {
    example.name: example
    for example in [
        Example(panelmpl.PanelLogit, "binary"),
        Example(panelmpl.PanelProbit, "binary"),
        Example(panelmpl.PanelLogitMNAR, "binary"),
        Example(panelmpl.PanelProbitMNAR, "binary"),
        Example(panelmpl.PanelLogitDropout, "binary", {"time": "period"}),
        Example(panelmpl.PanelProbitDropout, "binary", {"time": "period"}),
        Example(panelmpl.StratWeibull, "time", {"status": "event"}),
        Example(panelmpl.StratLogLogistic, "time", {"status": "event"}),
        Example(panelmpl.StratLogNormal, "time", {"status": "event"}),
        Example(panelmpl.StratGamma, "time", {"status": "event"}),
        Example(panelmpl.StratCox, "time", {"status": "event"}),
        Example(panelmpl.StratSpline, "time", {"status": "event", "df": 2}),
        Example(panelmpl.PanelTobit, "limited"),
        Example(panelmpl.PanelMultinomialLogit, "nominal"),
        Example(panelmpl.DynamicPanelLogit, "binary", {"time": "period"}),
        Example(panelmpl.DynamicPanelProbit, "binary", {"time": "period"}),
        Example(panelmpl.PanelAR1, "real", {"time": "period"}),
        Example(panelmpl.PanelPoisson, "count"),
        Example(panelmpl.PanelNegativeBinomial, "count"),
        Example(panelmpl.PanelOrderedLogit, "ordered"),
        Example(panelmpl.PanelOrderedProbit, "ordered"),
        Example(panelmpl.PanelOrderedLogitDropout, "ordered", {"time": "period"}),
        Example(panelmpl.PanelNormal, "real"),
        Example(PanelNormal, "real"),
    ]
}


# Each shares all its code with another model, but for a link or a density that has its own tests.
TWINS = {
    *("PanelProbit", "PanelProbitMNAR", "PanelProbitDropout", "PanelOrderedProbit"),
    *("DynamicPanelLogit", "StratLogLogistic", "StratLogNormal"),
}


def for_models(wanted=lambda example: True, twins=True):
    chosen = {name: e for name, e in EXAMPLES.items() if wanted(e) and (twins or name not in TWINS)}
    return pytest.mark.parametrize("example", chosen.values(), ids=chosen)


every_model, each_family = for_models(), for_models(twins=False)
ONE_OF_EACH_KIND = {
    *("PanelLogit", "StratWeibull", "PanelLogitMNAR", "PanelLogitDropout", "DynamicPanelProbit"),
    *("PanelOrderedLogit", "PanelPoisson", "PanelAR1", "OwnNormal"),
}
# For what the link or the law has no part in, such as the reading of the data.
each_kind = for_models(lambda example: example.name in ONE_OF_EACH_KIND)
# Between them, these read a status, a time, and responses that are missing or that end.
each_reader = for_models(
    lambda e: e.name in ("StratWeibull", "PanelAR1", "PanelLogitMNAR", "PanelLogitDropout")
)
# For offsets, draws and the like, which need one linear predictor.
each_single_index = for_models(lambda example: not example.is_nominal, twins=False)
built_in_models = for_models(lambda example: not example.is_own)
binary_models = for_models(lambda example: example.kind == "binary" and not example.is_dropout)
corrected_models = for_models(lambda e: not (e.is_unbiased or e.is_least_squares))
count_models = for_models(lambda example: example.kind == "count")
ordered_models = for_models(lambda e: e.kind == "ordered" and not e.is_dropout)
dropout_models = for_models(lambda example: example.is_dropout and example.kind == "binary")
static_binary_models = for_models(lambda e: e.kind == "binary" and "time" not in e.options)
survival_models = for_models(lambda example: example.is_accelerated)
# The Weibull law has short forms of its own, and the others share all that uses their densities.
survival_families = for_models(lambda e: e.is_accelerated, twins=False)
dynamic_models = for_models(lambda example: example.is_dynamic)
mnar_models = for_models(lambda example: example.is_mnar)


def hiv_model(model=panelmpl.StratWeibull, formula="time ~ treatment"):
    return model.from_formula(formula, panelmpl.datasets.load_hiv_mac(), "center", status="death")


def toenail_model(model=panelmpl.PanelLogitMNAR, **options):
    data = panelmpl.datasets.load_toenail()
    return model.from_formula(f"severe ~ {TOENAIL_TERMS}", data, "patient", **options)


def union_model(formula="union ~ married + lwage + exper", model=panelmpl.PanelLogit, **options):
    return model.from_formula(formula, panelmpl.datasets.load_union(), "person", **options)


def assert_same(result, expected, tolerance=1e-5):
    """Check that two fits agree to a small share of a standard error."""
    assert result.converged
    assert (result.nobs, result.n_groups) == (expected.nobs, expected.n_groups)
    errors = expected.bse.fillna(1).to_numpy()
    np.testing.assert_allclose(result.params / errors, expected.params / errors, atol=tolerance)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=10 * tolerance)


def assert_as_in_r(results, name, tolerance=1e-5):
    """Check an ML fit's first parameters, their errors and its likelihood."""
    expected = ML_FITS[name]
    count = np.size(expected["params"])
    np.testing.assert_allclose(results.params[:count], expected["params"], rtol=tolerance)
    if "bse" in expected:
        np.testing.assert_allclose(results.bse[:count], expected["bse"], rtol=10 * tolerance)
    assert results.llf == pytest.approx(expected["llf"], abs=10 * tolerance)


def assert_identical(ours, expected, **options):
    """Check two sets of predictions, which are frames if they are by category."""
    pd.testing.assert_frame_equal(pd.DataFrame(ours), pd.DataFrame(expected), **options)


def facts(results):
    """Return what the summary has above its estimates."""
    cells = [cell.strip() for line in results.summary().tables[0].data for cell in line]
    return {label[:-1]: value for label, value in zip(cells[::2], cells[1::2], strict=True)}


def fitted_function(results, params):
    """Return the function that a fit maximised, at other parameters."""
    x = results._analysis.setup.layout.to_engine(np.asarray(params))
    return likelihood_of(results).objective(x).value


def lr_interval(results, name):
    """Return one line of `conf_int(method="lr")`, and spare the search for the others."""
    analysis = results._analysis
    return LikelihoodRatios(analysis).interval(analysis.description.position(name), 0.05)


def likelihood_of(results):
    return results._analysis.likelihood
