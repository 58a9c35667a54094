"""Each model's ``from_formula`` under a snake-case name, as in ``statsmodels.formula.api``."""

import panelmpl as _models

dynamic_panel_logit = _models.DynamicPanelLogit.from_formula
dynamic_panel_probit = _models.DynamicPanelProbit.from_formula
panel_ar1 = _models.PanelAR1.from_formula
panel_logit = _models.PanelLogit.from_formula
panel_logit_dropout = _models.PanelLogitDropout.from_formula
panel_logit_mnar = _models.PanelLogitMNAR.from_formula
panel_multinomial_logit = _models.PanelMultinomialLogit.from_formula
panel_negative_binomial = _models.PanelNegativeBinomial.from_formula
panel_normal = _models.PanelNormal.from_formula
panel_ordered_logit = _models.PanelOrderedLogit.from_formula
panel_ordered_logit_dropout = _models.PanelOrderedLogitDropout.from_formula
panel_ordered_probit = _models.PanelOrderedProbit.from_formula
panel_ordered_probit_dropout = _models.PanelOrderedProbitDropout.from_formula
panel_poisson = _models.PanelPoisson.from_formula
panel_probit = _models.PanelProbit.from_formula
panel_probit_dropout = _models.PanelProbitDropout.from_formula
panel_probit_mnar = _models.PanelProbitMNAR.from_formula
panel_tobit = _models.PanelTobit.from_formula
strat_cox = _models.StratCox.from_formula
strat_gamma = _models.StratGamma.from_formula
strat_log_logistic = _models.StratLogLogistic.from_formula
strat_log_normal = _models.StratLogNormal.from_formula
strat_spline = _models.StratSpline.from_formula
strat_weibull = _models.StratWeibull.from_formula

__all__ = [
    "dynamic_panel_logit",
    "dynamic_panel_probit",
    "panel_ar1",
    "panel_logit",
    "panel_logit_dropout",
    "panel_logit_mnar",
    "panel_multinomial_logit",
    "panel_negative_binomial",
    "panel_normal",
    "panel_ordered_logit",
    "panel_ordered_logit_dropout",
    "panel_ordered_probit",
    "panel_ordered_probit_dropout",
    "panel_poisson",
    "panel_probit",
    "panel_probit_dropout",
    "panel_probit_mnar",
    "panel_tobit",
    "strat_cox",
    "strat_gamma",
    "strat_log_logistic",
    "strat_log_normal",
    "strat_spline",
    "strat_weibull",
]
