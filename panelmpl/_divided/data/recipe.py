"""How to read some of the rows, so that all are read alike."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import pandas as pd

from panelmpl._divided.boxes import copied
from panelmpl._divided.kept import Kept
from panelmpl._errors import held_warnings
from panelmpl._input import readers
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.sample import Needs, Sample

_REFUSED = {
    "slopes": "Fit some of the clusters in pandas.",
    "feedback": "Fit some of the clusters in pandas.",
    "separation": "Filter out the rows that the fit's error names.",
}


@dataclass(frozen=True)
class Recipe:
    """The arguments of `from_formula`. `transforms` has the stateful ones of each expression."""

    formula: str
    scope: Mapping[str, Any]
    needs: Needs
    arguments: Mapping[str, Any]
    transforms: Mapping[str, list[Any]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, formula: str, scope: Mapping[str, Any], needs: Needs, arguments: Mapping[str, Any]
    ) -> Recipe:
        """Only the part of the caller's `scope` that is named goes to the workers."""
        for role, value in arguments.items():
            _require_served(role, value)
        recipe = cls(formula, {}, needs, arguments)
        names = set(re.findall(r"[^\W\d]\w*", recipe.text))
        return replace(recipe, scope={name: scope[name] for name in names if name in scope})

    @property
    def text(self) -> str:
        """All that may name a column."""
        given = (own if isinstance(own, list | tuple) else [own] for own in self.arguments.values())
        return " ".join([str(self.formula), *(str(word) for own in given for word in own)])

    def without_in_scope(self, columns: list[Any]) -> Recipe:
        return replace(self, scope={k: own for k, own in self.scope.items() if k not in columns})

    def read(self, frame: pd.DataFrame) -> Sample:
        return self.with_expressions(frame)[0]

    def with_expressions(self, frame: pd.DataFrame) -> tuple[Sample, dict[str, Expression]]:
        expressions = {}

        def parser(code: str, data: Columns, scope: Mapping[str, Any]) -> Expression:
            expressions[code] = expression = Expression.parse(code, data, scope)
            expression.transforms = list(self.transforms.get(code, []))
            return expression

        sample = readers.from_formula(
            self.formula, Columns(frame), None, self.scope, self.needs, parser, **self.arguments
        )
        if sample.specification.feedback:
            raise ValueError(
                "This function of the lagged response needs feedback=True, which is not available "
                f"with a Dask DataFrame. {_REFUSED['feedback']}"
            )
        sample.specification.are_divided = True
        return sample, expressions

    def fitted_to(self, frames: Kept) -> Recipe:
        """Show every part to each stateful transform in turn, inner ones first."""
        recipe, (counts,) = self, frames[0].gather(partial(_count_transforms, self))
        for depth in range(max(counts.values(), default=0)):
            codes, learnt = [code for code, count in counts.items() if count > depth], None
            for k in range(len(frames)):
                learnt = frames[k].keep(partial(_shown_to, recipe, codes), learnt)
            assert learnt is not None
            (new,) = learnt.gather(_finished)
            longer = {code: [*recipe.transforms.get(code, []), new[code]] for code in codes}
            recipe = replace(recipe, transforms={**recipe.transforms, **longer})
        return recipe


def _require_served(role: str, value: Any) -> None:
    if role in _REFUSED and not (value is None or value is False or value in ("raise",)):
        raise ValueError(f"{role} is not available with a Dask DataFrame. {_REFUSED[role]}")
    words = value if isinstance(value, list | tuple) else [value]
    is_scalar = value is None or isinstance(value, Real)
    if not (is_scalar or all(isinstance(word, str) for word in words)):
        raise TypeError(
            f"With a Dask DataFrame, {role} must name a column. Add its values to the frame with "
            "assign(), or merge()."
        )


def _count_transforms(recipe: Recipe, frame: pd.DataFrame) -> dict[str, int]:
    with held_warnings():
        expressions = recipe.with_expressions(frame)[1]
    for expression in expressions.values():
        words = set(re.findall(r"[\w ]+", " ".join(expression.constants)))
        words |= {word for own in words for word in own.split()}
        if not expression.is_rowwise or words.intersection(expression.columns):
            raise ValueError(
                f"{expression.code!r} depends on other rows, and a large Dask DataFrame is read in "
                "parts. Compute the column or the number beforehand, or use center(), "
                "standardize() or bs(), which are fitted to all the rows."
            )
    return {code: len(expression.transforms) for code, expression in expressions.items()}


class _Listener:
    """Stands in for a transform: it passes on the rows that it is first given, and codes any."""

    def __init__(self, learner: Any) -> None:
        self._learner = learner
        self._own: Any = None

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        if self._own is None:
            self._learner.memorize_chunk(*args, **kwargs)
            self._own = type(self._learner)()
            self._own.memorize_chunk(*args, **kwargs)
            self._own.memorize_finish()
        return self._own.transform(*args, **kwargs)


def _shown_to(
    recipe: Recipe, codes: list[str], frame: pd.DataFrame, learnt: dict[str, Any] | None
) -> dict[str, Any]:
    before = {code: recipe.transforms.get(code, []) for code in codes}
    with held_warnings():
        if learnt is None:
            found = recipe.with_expressions(frame)[1]
            learnt = {code: type(found[code].transforms[len(before[code])])() for code in codes}
        # A task that is run again must find its input as it was.
        learnt = copied(learnt)
        listening = {code: [*before[code], _Listener(learnt[code])] for code in codes}
        replace(recipe, transforms={**recipe.transforms, **listening}).read(frame)
    return learnt


def _finished(learnt: dict[str, Any]) -> dict[str, Any]:
    learnt = copied(learnt)
    for transform in learnt.values():
        transform.memorize_finish()
    return learnt
