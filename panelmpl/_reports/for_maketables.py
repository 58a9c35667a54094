"""Tell maketables a fit's effects, method, errors and clusters.

Its reader of statsmodels' results takes ours before any other is asked. So once maketables is
loaded, that reader is told to leave our results to one of our own.
"""

import sys
from collections.abc import Callable
from functools import cache
from types import SimpleNamespace
from typing import Any

from panelmpl._inference.analysis import Analysis
from panelmpl._reports import comparison


def introduce(kind: type, analysis_of: Callable[[Any, str], Analysis]) -> None:
    if maketables := sys.modules.get("maketables"):
        _register(maketables, kind, analysis_of)


@cache
def _register(maketables: Any, kind: type, analysis_of: Callable[[Any, str], Analysis]) -> None:
    theirs = maketables.get_extractor(SimpleNamespace(params=None, bse=None, pvalues=None))
    base: Any = type(theirs)

    class Reader(base):
        def can_handle(self, results: Any) -> bool:
            return isinstance(results, kind)

        def fixef_string(self, results: Any) -> str:
            return "+".join(comparison.effects_of(analysis_of(results, "")))

        def default_stat_keys(self, results: Any) -> list[str]:
            return ["N", "n_clusters", "Method", "se_type"]

        def stat(self, results: Any, key: str) -> Any:
            traits = comparison.traits(analysis_of(results, ""))
            own = traits | {"n_clusters": results.n_groups, "se_type": traits["Standard errors"]}
            return own[key] if key in own else super().stat(results, key)

    maketables.register_extractor(Reader())
    theirs.can_handle = lambda own: not isinstance(own, kind) and base.can_handle(theirs, own)
