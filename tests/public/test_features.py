"""What a model and a method declare is what they do."""

import pytest

from panelmpl._estimators.registry import allowing_feedback, available, takes
from panelmpl._families.features import Feature
from tests.examples import allow_bias, for_models

pytestmark = allow_bias

CALLS = {
    Feature.JOINT_EFFECTS: lambda build, method: build(slopes="w").fit(method, 10),
    Feature.FEEDBACK: lambda build, method: build(feedback=True, time="period").fit(method, 10),
    Feature.SPLIT_CLUSTERS: lambda build, method: build().fit(
        method, 10, cov_kwds={"groups": "arm"}
    ),
    Feature.SUBSAMPLE: lambda build, method: build().fit(method, 10, subsample=1),
}


# With slopes, a Poisson fit has other methods.
@for_models(lambda example: example.stands_for_its_kind and not example.is_poisson)
@pytest.mark.parametrize("feature", CALLS, ids=lambda feature: feature.name)
@pytest.mark.filterwarnings("ignore:The groups are too few", "ignore:The past says too little")
def test_a_feature_works_or_is_refused_by_name(example, feature):
    data = example.data(40, 10)
    setup = example.build_simplest(data)._setup

    def call(method):
        return CALLS[feature](lambda **own: example.build_simplest(data, "y ~ x", **own), method)

    for method, estimator in available(setup.family).items():
        is_taken = takes(feature, estimator, setup)
        if feature is Feature.FEEDBACK:
            is_taken = is_taken and method in allowing_feedback(setup.family)
        if is_taken:
            assert call(method).converged
        else:
            with pytest.raises(
                ValueError, match="feedback" if feature is Feature.FEEDBACK else "cannot take"
            ):
                call(method)
