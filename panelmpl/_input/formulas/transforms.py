"""patsy's stateful transforms, fitted as the arguments that fix them.

patsy's own objects hide what they learnt and refuse to be pickled, so they could be neither saved
nor sent to a worker. Given its knots, bounds and constraints, each of its functions has no state.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import patsy

from panelmpl._arrays import Array

_MOMENTS, _SPLINES = ("center", "standardize"), ("bs", "cr", "cc")
_NAMES = {inspect.unwrap(getattr(patsy, name)): name for name in (*_MOMENTS, *_SPLINES, "te")}


def maker_of(function: Any) -> Callable[[], Any] | None:
    """Return what makes a blank transform, if a function is a stateful one."""
    kind = getattr(function, "__wrapped__", None)
    if not hasattr(kind, "memorize_chunk"):
        return None
    return partial(Transform, _NAMES[kind]) if kind in _NAMES else kind


@dataclass
class Transform:
    """It follows patsy's protocol. Until it is finished, `learnt` has what each chunk showed."""

    name: str
    learnt: dict[str, Any] = field(default_factory=dict)

    def _named(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        method = inspect.unwrap(getattr(patsy, self.name))().transform
        arguments = inspect.signature(method).bind(*args, **kwargs)
        arguments.apply_defaults()
        return dict(arguments.arguments)

    def memorize_chunk(self, x: Array, *args: Any, **kwargs: Any) -> None:
        seen: Any = x
        if self.name in _SPLINES:
            self.learnt["given"] = self._named(x, *args, **kwargs) | {"x": None}
        else:
            values = patsy.te(x, *args) if self.name == "te" else x
            seen = len(values), values.mean(axis=0), values.var(axis=0)
            self.learnt["given"] = kwargs
        self.learnt.setdefault("chunks", []).append(seen)

    def memorize_finish(self) -> None:
        given, chunks = self.learnt["given"], self.learnt["chunks"]
        if self.name in _SPLINES:
            self.learnt = _spline(self.name, given | {"x": np.concatenate(chunks)})
            return
        counts, means, variances = map(np.array, zip(*chunks, strict=True))
        mean = np.average(means, 0, counts)
        squares = counts @ (variances + (means - mean) ** 2)
        self.learnt = {"count": counts.sum(), "mean": mean, "squares": squares}
        if self.name == "te":
            self.learnt = {
                "constraints": mean[None] if _is_centred(given) else given.get("constraints")
            }

    def transform(self, x: Array, *args: Any, **kwargs: Any) -> Any:
        learnt = self.learnt
        if self.name == "te":
            return patsy.te(x, *args, **learnt)
        given = self._named(x, *args, **kwargs)
        if self.name in _SPLINES:
            return getattr(patsy, self.name)(**given | {"df": None} | learnt)
        x = x - learnt["mean"] if given.get("center", True) else x
        if not given.get("rescale"):
            return x
        return x / np.sqrt(learnt["squares"] / (learnt["count"] - given["ddof"]))


def _is_centred(given: dict[str, Any]) -> bool:
    return isinstance(given.get("constraints"), str)


def _spline(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """Knots are at even quantiles: of the rows in `bs`, and otherwise of the distinct values."""
    function, x, knots = getattr(patsy, name), given["x"], given["knots"]
    width = function(**given).shape[1]
    low = x.min() if given["lower_bound"] is None else given["lower_bound"]
    high = x.max() if given["upper_bound"] is None else given["upper_bound"]
    if knots is None and name == "bs":
        count = width - given["degree"] - given["include_intercept"]
        knots = np.quantile(x, np.linspace(0, 1, count + 2)[1:-1])
    elif knots is None:
        constraints = given["constraints"]
        count = (
            width
            - (name == "cr")
            - 1
            + (0 if constraints is None else len(np.atleast_2d(constraints)))
        )
        knots = np.quantile(
            np.unique(x[(low <= x) & (x <= high)]), np.linspace(0, 1, count + 2)[1:-1]
        )
    fixed = {"knots": np.asarray(knots, dtype=float), "lower_bound": low, "upper_bound": high}
    if name == "bs":
        return fixed
    centring = (
        function(x, **fixed).mean(axis=0)[None] if _is_centred(given) else given["constraints"]
    )
    return fixed | {"constraints": centring}
