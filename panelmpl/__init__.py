"""Modified profile likelihood for clustered data with one intercept per cluster."""

from panelmpl import datasets, simulation
from panelmpl._errors import EstimationError
from panelmpl._input.time.complete import complete_panel
from panelmpl._models.binary import PanelLogit, PanelProbit
from panelmpl._models.counts import PanelNegativeBinomial, PanelPoisson
from panelmpl._models.custom import ClusterModel
from panelmpl._models.dropout import (
    PanelLogitDropout,
    PanelOrderedLogitDropout,
    PanelOrderedProbitDropout,
    PanelProbitDropout,
)
from panelmpl._models.dynamic import DynamicPanelLogit, DynamicPanelProbit, PanelAR1
from panelmpl._models.multinomial import PanelMultinomialLogit
from panelmpl._models.normal import PanelNormal
from panelmpl._models.ordered import PanelOrderedLogit, PanelOrderedProbit
from panelmpl._models.selection import PanelLogitMNAR, PanelProbitMNAR
from panelmpl._models.survival import (
    StratCox,
    StratGamma,
    StratLogLogistic,
    StratLogNormal,
    StratSpline,
    StratWeibull,
)
from panelmpl._models.tobit import PanelTobit
from panelmpl._results.comparison import compare
from panelmpl._results.results import PanelResults

__version__ = "0.4.0"

__all__ = [
    "ClusterModel",
    "DynamicPanelLogit",
    "DynamicPanelProbit",
    "EstimationError",
    "PanelAR1",
    "PanelLogit",
    "PanelLogitDropout",
    "PanelLogitMNAR",
    "PanelMultinomialLogit",
    "PanelNegativeBinomial",
    "PanelNormal",
    "PanelOrderedLogit",
    "PanelOrderedLogitDropout",
    "PanelOrderedProbit",
    "PanelOrderedProbitDropout",
    "PanelPoisson",
    "PanelProbit",
    "PanelProbitDropout",
    "PanelProbitMNAR",
    "PanelResults",
    "PanelTobit",
    "StratCox",
    "StratGamma",
    "StratLogLogistic",
    "StratLogNormal",
    "StratSpline",
    "StratWeibull",
    "compare",
    "complete_panel",
    "datasets",
    "simulation",
]
