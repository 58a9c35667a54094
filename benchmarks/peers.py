"""The GEE and stratified Cox estimators that the paper compares with."""

import atexit
import shutil
import subprocess
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm

# Answers one sample after another, because starting R takes longer than a thousand fits.
_COX_SERVER = """
library(survival)
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  d <- matrix(scan(text = line, quiet = TRUE), ncol = 5, byrow = TRUE)
  fit <- coxph.fit(d[, 4:5], Surv(d[, 2], d[, 3]), as.integer(d[, 1]), NULL, NULL,
                   coxph.control(), NULL, "efron", NULL, resid = FALSE)
  writeLines(paste(c(fit$coefficients, sqrt(diag(fit$var))), collapse = " "))
  flush(stdout())
}
"""


@cache
def has_r(package: str = "survival") -> bool:
    """Say whether R and this package of it are installed."""
    check = ["Rscript", "-e", f"library({package})"]
    return (
        bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode
    )


def gee(data: pd.DataFrame) -> pd.DataFrame:
    """Fit GEE with independence and model-based errors, which is a logit with Pearson's scale."""
    x, y = data["x"].to_numpy(), data["y"].to_numpy()
    seen = ~np.isnan(y)
    exog = np.column_stack([np.ones(seen.sum()), x[seen]])
    fit = sm.Logit(y[seen], exog, check_rank=False).fit(disp=False)
    error = fit.bse[1] * np.sqrt((fit.resid_pearson**2).sum() / (seen.sum() - 2))
    return pd.DataFrame({"estimate": fit.params[1], "std_err": error}, ["beta"])


def cox(data: pd.DataFrame) -> pd.DataFrame:
    """Fit stratified Cox by R's survival package, or by the far slower PHReg without R."""
    log_ratio, error = _cox_in_r(data) if has_r() else cox_in_statsmodels(data)
    ratio, reach = np.exp(log_ratio), np.exp(1.959964 * error)
    table = {
        "estimate": ratio,
        "std_err": ratio * error,
        "lower": ratio / reach,
        "upper": ratio * reach,
    }
    return pd.DataFrame(table, ["rr1", "rr2"])


def cox_in_statsmodels(data: pd.DataFrame) -> np.ndarray:
    fit = sm.PHReg(data["time"], data[["x1", "x2"]], data["event"], strata=data["id"]).fit()
    return np.array([fit.params, fit.bse])


@cache
def _cox_server() -> subprocess.Popen:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    server = subprocess.Popen(["Rscript", "-e", _COX_SERVER], **pipes)
    atexit.register(server.communicate)
    return server


def _cox_in_r(data: pd.DataFrame) -> np.ndarray:
    server = _cox_server()
    values = data.to_numpy().ravel()
    print(" ".join(f"{value:.12g}" for value in values.tolist()), file=server.stdin, flush=True)
    return np.array(server.stdout.readline().split(), dtype=float).reshape(2, 2)
