"""How to read some of the rows, so that all are read alike."""

from __future__ import annotations

import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelmpl._divided.tasks import PerPart
from panelmpl._errors import held_warnings
from panelmpl._input import readers
from panelmpl._input.columns.frames import Columns
from panelmpl._input.formulas.expressions import Expression
from panelmpl._input.formulas.transforms import Transform
from panelmpl._input.sample import Needs, Sample

_REFUSED = {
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
        if "groups" in arguments and arguments["groups"] is None:
            raise TypeError(
                "The parts of a Dask DataFrame each hold whole clusters. Pass groups, or for a "
                "survival fit without strata pass data.compute()."
            )
        for role in arguments.keys() - needs.settings.keys():
            _require_served(role, arguments[role])
        # An argument that is one word names a column or an option.
        texts = [own for own in _words(arguments) if not own.isidentifier()]
        names = {name for text in [formula, *texts] for name in _variables(text)}
        named = {name: scope[name] for name in names if name in scope}
        return cls(formula, named, needs, arguments)

    @property
    def text(self) -> str:
        """All that may name a column."""
        return " ".join([str(self.formula), *_words(self.arguments)])

    def without_in_scope(self, columns: list[Any]) -> Recipe:
        return replace(self, scope={k: own for k, own in self.scope.items() if k not in columns})

    def read(self, frame: pd.DataFrame) -> Sample:
        return self.with_expressions(frame)[0]

    def with_expressions(
        self, frame: pd.DataFrame, holder: type[list[Any]] = list
    ) -> tuple[Sample, dict[str, Expression]]:
        expressions = {}

        def parser(code: str, data: Columns, scope: Mapping[str, Any]) -> Expression:
            expressions[code] = expression = Expression.parse(code, data, scope)
            expression.transforms = holder(self.transforms.get(code, []))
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

    def fitted_to(self, frames: PerPart) -> Recipe:
        """Show every part to each stateful transform in turn, inner ones first."""
        recipe, (counts,) = self, frames.take([0]).gather(partial(_count_transforms, self))
        for depth in range(max(counts.values(), default=0)):
            codes = [code for code, count in counts.items() if count > depth]
            learnt = PerPart([None])
            for k in range(len(frames)):
                learnt = frames.take([k]).run(partial(_shown_to, recipe, codes), learnt)[0]
            (new,) = learnt.gather(_finished)
            longer = {code: [*recipe.transforms.get(code, []), new[code]] for code in codes}
            recipe = replace(recipe, transforms={**recipe.transforms, **longer})
        return recipe


def _words(arguments: Mapping[str, Any]) -> list[str]:
    given = (own if isinstance(own, list | tuple) else [own] for own in arguments.values())
    return [str(word) for own in given for word in own]


def _variables(text: Any) -> set[str]:
    """Return the words that a formula may look up: no quoted text, attribute or keyword."""
    code = re.sub(r"'[^']*'|\"[^\"]*\"", "", str(text))
    words = re.findall(r"(?<![\w.])([^\W\d]\w*)\b(?!\s*=[^=])", code)
    return set(words) - set(re.findall(r"\b(?:lambda|for)\s+(\w+)", code))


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
        expressions = recipe.with_expressions(frame, _Listeners)[1]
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
        self.make = (
            partial(Transform, learner.name) if isinstance(learner, Transform) else type(learner)
        )
        self._own: Any = None

    def memorize_chunk(self, *args: Any, **kwargs: Any) -> None:
        """It learns when it first codes."""

    memorize_finish = memorize_chunk

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        if self._own is None:
            self._learner.memorize_chunk(x, *args, **kwargs)
            # One part need not reach a knot in the tail.
            knots = kwargs.get("knots")
            self._own = self.make()
            self._own.memorize_chunk(x if knots is None else np.append(x, knots), *args, **kwargs)
            self._own.memorize_finish()
        return self._own.transform(x, *args, **kwargs)


class _Listeners(list[Any]):
    """An expression's transforms, with a stand-in for each that has not seen all the parts."""

    def append(self, transform: Any) -> None:
        super().append(_Listener(transform))


def _shown_to(
    recipe: Recipe, codes: list[str], frame: pd.DataFrame, learnt: dict[str, Any] | None
) -> tuple[dict[str, Any], None]:
    before = {code: recipe.transforms.get(code, []) for code in codes}
    with held_warnings():
        if learnt is None:
            found = recipe.with_expressions(frame, _Listeners)[1]
            learnt = {code: found[code].transforms[len(before[code])].make() for code in codes}
        # A task that is run again must find its input as it was.
        learnt = deepcopy(learnt)
        listening = {code: [*before[code], _Listener(learnt[code])] for code in codes}
        replace(recipe, transforms={**recipe.transforms, **listening}).with_expressions(
            frame, _Listeners
        )
    return learnt, None


def _finished(learnt: dict[str, Any]) -> dict[str, Any]:
    learnt = deepcopy(learnt)
    for transform in learnt.values():
        transform.memorize_finish()
    return learnt
