"""The table of what works with what, from the declarations of the models and the methods."""

import panelmpl
from benchmarks.report.markdown import markdown
from panelmpl._estimators.registry import available
from panelmpl._families.features import Feature

_FAMILIES = {
    name: model.__new__(model)._family()  # noqa: SLF001
    for name in panelmpl.__all__
    if name != "ClusterModel" and hasattr(model := getattr(panelmpl, name), "from_formula")
}
_KINDS = {
    "the MNAR models": "MNAR",
    "the dropout models": "Dropout",
    "the survival models": "Strat",
}


def _models(names: list[str]) -> str:
    for kind, word in _KINDS.items():
        if all(name in names for name in _FAMILIES if word in name):
            names = [*(name for name in names if word not in name), kind]
    return ", ".join(name if name in _KINDS else f"`{name}`" for name in names)


def _methods(feature: Feature) -> str:
    """Name a method's models if it lacks the feature only in some."""
    by_name: dict[str, dict[str, bool]] = {}
    for model, family in _FAMILIES.items():
        for method in available(family).values() if feature in family.takes else []:
            by_name.setdefault(method.name, {})[model] = feature in method.takes
    lacking = {name: [model for model in own if not own[model]] for name, own in by_name.items()}
    return ", ".join(
        f'`"{name}"`' + (f" in {_models(models)}" if any(by_name[name].values()) else "")
        for name, models in lacking.items()
        if models
    )


def what_works() -> str:
    rows = [
        [
            feature.noun,
            _models([name for name, own in _FAMILIES.items() if feature not in own.takes]),
            _methods(feature),
        ]
        for feature in Feature
        if feature is not Feature.SUBSAMPLE
    ]
    return markdown(["feature", "not in these models", "nor by these methods"], rows)
