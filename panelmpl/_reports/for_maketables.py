"""Tell maketables a fit's effects, method, errors and clusters.

Its reader of statsmodels' results takes ours before any plug-in is asked. So once maketables is
loaded, a reader of our own is put ahead of that one.
"""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from panelmpl._inference.analysis import Analysis
from panelmpl._reports import comparison


def introduce(kind: type, analysis_of: Callable[[Any, str], Analysis]) -> None:
    module = sys.modules.get("maketables.extractors")
    registry = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if isinstance(registry, list) and hasattr(module, "StatsmodelsExtractor"):
        reader = _reader(module, kind, analysis_of)
        if reader not in registry:
            registry.insert(0, reader)


@cache
def _reader(module: Any, kind: type, analysis_of: Callable[[Any, str], Analysis]) -> Any:
    class Reader(module.StatsmodelsExtractor):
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

    return Reader()
