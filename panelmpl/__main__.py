"""Run the two applications of Di Caterina, Cortese and Sartori: `python -m panelmpl`."""

from functools import partial

from panelmpl import PanelLogitMNAR, StratWeibull, datasets
from panelmpl._errors import held_warnings


def _main() -> None:
    terms, toenail = "month + month:treatment", datasets.load_toenail()
    build = partial(PanelLogitMNAR.from_formula, f"severe ~ {terms}", toenail, groups="patient")
    # The published fit warns, and its summary's notes say why.
    with held_warnings():
        published = build(missing_formula=f"0 + {terms}").fit("mcmpl", cov_type="nonrobust")
    print(published.summary(title="Toenail trial, as published"), end="\n\n")
    results = build().fit(method="mcmpl", R=500)
    print(results.summary(title="Toenail trial, with an intercept for missingness"), end="\n\n")

    hiv = StratWeibull.from_formula(
        "time ~ treatment", datasets.load_hiv_mac(), groups="center", status="death"
    ).fit("mcmpl", cov_type="nonrobust")
    print(hiv.summary(title="HIV trial, as published"), end="\n\n")
    print(f"Likelihood-ratio test of treatment: p = {hiv.lr_test('treatment = 0').pvalue:.3f}")


if __name__ == "__main__":
    _main()
