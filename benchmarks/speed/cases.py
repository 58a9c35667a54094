"""What is timed, and the targets."""

from typing import NamedTuple

SMALL, MEDIUM, LARGE, HUGE = 250, 10_000, 100_000, 1_000_000


class Case(NamedTuple):
    """A tool and its method, on N clusters of ten rows. The words of `variant` change either."""

    tool: str
    method: str
    N: int
    variant: str = ""


def pyfixest(N: int, variant: str = "") -> Case:
    return Case("pyfixest", "feglm", N, variant)


def glmer(N: int) -> Case:
    return Case("glmer", "Laplace", N)


COXPH, CLOGIT = Case("coxph", "efron", LARGE), Case("clogit", "exact", LARGE)
SMALL_LOGIT, SMALL_COX = Case("ConditionalLogit", "bfgs", SMALL), Case("PHReg", "breslow", SMALL)

# The default call, and the most that its time may be over that of pyfixest's one-way logit.
DEFAULT_CALLS = [
    (Case(model, "default", LARGE, variant), most)
    for model, variant, most in [
        ("PanelLogit", "", 0.25),
        ("PanelProbit", "", 1.5),
        ("DynamicPanelLogit", "", 1.5),
        ("PanelOrderedLogit", "", 4),
        ("PanelLogitMNAR", "intercept", 4),
        ("PanelLogitDropout", "", 4),
        ("PanelLogit", "absorb clustered", 1),
        ("StratWeibull", "", 2),
        ("PanelNegativeBinomial", "", 2),
    ]
]
ON_DASK = [
    *(case for case, _ in DEFAULT_CALLS),
    Case("PanelLogitMNAR", "default", LARGE),
    Case("PanelPoisson", "default", LARGE, "weights"),
    *(Case(model, "default", LARGE) for model in ("PanelNormal", "PanelAR1", "StratCox")),
]

# Each of our fits, its peer, and the most that the ratio of their times may be.
TARGETS = [
    (Case("PanelLogit", "mpl", LARGE), pyfixest(LARGE), 0.2),
    (Case("PanelLogit", "conditional", LARGE), CLOGIT, 0.2),
    (Case("PanelLogit", "mpl", LARGE, "absorb"), pyfixest(LARGE, "absorb"), 0.3),
    (Case("PanelLogit", "mpl", LARGE, "absorb square"), pyfixest(LARGE, "absorb"), 0.3),
    *(
        (Case("PanelPoisson", "default", N, variant), Case("pyfixest", "fepois", N, variant), most)
        for N, variant, most in [(LARGE, "gravity", 0.5), (1200, "workers", 1)]
    ),
    (Case("PanelNormal", "mcmpl", LARGE), Case("pyfixest", "feols", LARGE), 1),
    (Case("PanelLogit", "orthogonal", MEDIUM, "R=100"), glmer(MEDIUM), 1 / 15),
    (Case("PanelLogit", "orthogonal", MEDIUM, "R=100"), pyfixest(MEDIUM), 12),
    (Case("PanelLogit", "orthogonal", SMALL), glmer(SMALL), 0.5),
    (Case("PanelLogitMNAR", "mpl", LARGE), pyfixest(LARGE), 1),
    (Case("PanelLogitMNAR", "mcmpl", LARGE), pyfixest(LARGE), 1.5),
    (Case("PanelLogitMNAR", "mcmpl", LARGE, "intercept"), pyfixest(LARGE), 5),
    (Case("StratCox", "profile", LARGE), COXPH, 0.25),
    (Case("StratWeibull", "mpl", LARGE), COXPH, 0.5),
    (Case("StratWeibull", "mcmpl", LARGE), COXPH, 2),
    (Case("StratLogNormal", "mpl", LARGE), COXPH, 1),
    (Case("StratLogLogistic", "mpl", LARGE), COXPH, 1),
    (Case("StratGamma", "mpl", LARGE), COXPH, 2),
    (Case("PanelLogit", "mcmpl", SMALL), SMALL_LOGIT, 0.2),
    (Case("PanelLogitMNAR", "mcmpl", SMALL), SMALL_LOGIT, 0.2),
    (Case("StratWeibull", "mcmpl", SMALL), SMALL_COX, 0.2),
]

_MODELS = [
    *("PanelLogit", "PanelProbit", "PanelLogitMNAR", "PanelProbitMNAR"),
    *("DynamicPanelLogit", "DynamicPanelProbit"),
    *("PanelOrderedLogit", "PanelOrderedProbit", "PanelPoisson", "PanelNegativeBinomial"),
    *("PanelAR1", "StratWeibull", "StratLogLogistic", "StratLogNormal", "StratGamma"),
]
# Each is timed with ten times the rows too.
SCALED = [
    *(Case(model, "mpl", MEDIUM) for model in _MODELS),
    *(Case(f"Panel{link}Dropout", "orthogonal", MEDIUM, "R=100") for link in ("Logit", "Probit")),
    Case("PanelLogit", "integrated", MEDIUM),
    Case("PanelLogit", "orthogonal", MEDIUM, "R=100"),
    Case("PanelLogit", "mcmpl", MEDIUM),
    Case("PanelAR1", "orthogonal", MEDIUM),
    *(Case(model, "mpl", LARGE) for model in ("PanelLogit", "StratWeibull")),
]

OTHERS = [
    Case("PanelLogitMNAR", "mcmpl", SMALL, "intercept"),
    Case("PanelLogitDropout", "orthogonal", 1000, "trial"),
    Case("PanelLogitDropout", "orthogonal", 1000, "trial informative"),
    Case("DynamicPanelLogit", "orthogonal", MEDIUM, "R=100"),
    Case("DynamicPanelLogit", "orthogonal", MEDIUM, "R=100 lags=2"),
    Case("PanelOrderedLogit", "orthogonal", MEDIUM, "R=100"),
    Case("PanelOrderedLogit", "mcmpl", MEDIUM),
    Case("PanelNegativeBinomial", "mcmpl", MEDIUM),
    Case("StratLogLogistic", "mcmpl", MEDIUM),
    Case("StratWeibull", "mpl", LARGE, "entry"),
    Case("PanelLogitMNAR", "conditional", LARGE),
    Case("PanelLogit", "mpl", LARGE, "weights"),
    Case("PanelLogit", "mpl", LARGE, "C(level)"),
    Case("PanelPoisson", "mpl", LARGE, "absorb square"),
    Case("PanelPoisson", "default", LARGE, "workers"),
    Case("PanelPoisson", "default", 12_000, "workers chain"),
    Case("PanelLogit", "mpl", LARGE, "slopes"),
    Case("PanelLogit", "mcmpl", LARGE, "R=2000"),
    Case("PanelLogit", "mcmpl", LARGE, "uneven"),
    Case("StratWeibull", "mcmpl", LARGE, "uneven"),
]


def tenfold(case: Case) -> Case:
    return case._replace(N=10 * case.N)


_PAIRS = [*((pyfixest(LARGE), own) for own, _ in DEFAULT_CALLS), *(own[1::-1] for own in TARGETS)]
COMPARED = list(dict.fromkeys(case for pair in _PAIRS for case in pair))
ALL = list(dict.fromkeys([*COMPARED, *SCALED, *map(tenfold, SCALED), *OTHERS]))
