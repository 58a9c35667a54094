"""What is timed, and the targets."""

from typing import NamedTuple

SMALL, MEDIUM, LARGE, HUGE = 250, 10_000, 100_000, 1_000_000


class Case(NamedTuple):
    """A tool and its method, on N clusters of ten rows. The words of `variant` change either."""

    tool: str
    method: str = "default"
    N: int = LARGE
    variant: str = ""


def _with(tool: str, variant: str, N: int = LARGE) -> Case:
    return Case(tool, N=N, variant=variant)


LOGIT, PROBIT = (Case("fixest", family) for family in ("logit", "probit"))
COXPH, WEIBULL = Case("coxph", "efron"), Case("StratWeibull")

# Each of our calls, its peer, and the most that the ratio of their times should be.
TARGETS = [
    (Case("PanelLogit"), LOGIT, 0.5),
    (_with("PanelLogit", "periods"), LOGIT._replace(variant="periods"), 0.7),
    (Case("PanelProbit"), PROBIT, 1),
    (_with("PanelNormal", "periods"), Case("fixest", "linear", variant="periods"), 1),
    (Case("PanelPoisson"), Case("fixest", "poisson"), 0.4),
    (_with("PanelPoisson", "gravity", MEDIUM), Case("pyfixest", "poisson", MEDIUM, "gravity"), 1),
    (Case("StratCox"), COXPH, 0.1),
    (WEIBULL, COXPH, 0.35),
    (Case("PanelLogitMNAR"), LOGIT, 2.5),
    (Case("StratWeibull", "mcmpl"), COXPH, 0.8),
    (Case("PanelLogitMNAR", "mcmpl"), LOGIT, 4),
    *(
        (_with(model, call), peer, 2)
        for call in ("get_margeff", "get_means")
        for model, peer in [("PanelLogit", LOGIT), ("PanelProbit", PROBIT)]
    ),
]
# These are set beside our own Weibull fit.
OTHER_MODELS = [
    *((Case(model), 3) for model in ("StratSpline", "PanelTobit", "PanelMultinomialLogit")),
    (_with("StratWeibull", "intervals"), 3),
    *((Case(model), None) for model in ("DynamicPanelLogit", "PanelOrderedLogit")),
    *((Case(model), None) for model in ("PanelLogitDropout", "PanelNegativeBinomial")),
]
# A job, a smaller one, and the most that the ratio of their times should be.
GROWTH = [
    *((Case(model, N=HUGE), Case(model), 12) for model in ("PanelLogit", "StratWeibull")),
    (_with("PanelLogit", "wide get_margeff", 600), _with("PanelLogit", "wide", 600), 3),
]
ON_DASK = [
    *map(Case, ["PanelLogit", "PanelProbit", "DynamicPanelLogit", "PanelOrderedLogit"]),
    *map(Case, ["PanelLogitMNAR", "PanelLogitDropout", "StratWeibull", "PanelNegativeBinomial"]),
    _with("PanelLogit", "periods"),
    _with("PanelPoisson", "weights"),
    *map(Case, ["PanelNormal", "PanelAR1", "StratCox"]),
]

_PAIRS = [case for ours, peer, _ in TARGETS + GROWTH for case in (peer, ours)]
ALL = list(dict.fromkeys([*_PAIRS, *(case for case, _ in OTHER_MODELS)]))
