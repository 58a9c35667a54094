"""Run the two applications of Di Caterina, Cortese and Sartori: `python -m panelmpl`."""

from panelmpl import PanelLogitMNAR, StratWeibull, datasets
from panelmpl._errors import held_warnings


def _main() -> None:
    formula, toenail = "severe ~ month + month:treatment", datasets.load_toenail()
    # Both toenail fits warn, and their summaries' notes say why.
    with held_warnings():
        published = PanelLogitMNAR.from_formula(formula, toenail, groups="patient").fit("mcmpl")
    print(published.summary(title="Toenail trial, as published"), end="\n\n")

    model = PanelLogitMNAR.from_formula(
        formula, toenail, groups="patient", missing_formula="month + month:treatment"
    )
    with held_warnings():
        results = model.fit(method="mcmpl", R=500, cov_type="cluster")
    print(results.summary(title="Toenail trial, with an intercept for missingness"), end="\n\n")

    hiv = StratWeibull.from_formula(
        "time ~ treatment", datasets.load_hiv_mac(), groups="center", status="death"
    ).fit("mcmpl")
    print(hiv.summary(title="HIV trial, as published"), end="\n\n")
    print(f"Likelihood-ratio test of treatment: p = {hiv.lr_test('treatment = 0').pvalue:.3f}")


if __name__ == "__main__":
    _main()
