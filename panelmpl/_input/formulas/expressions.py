"""The Python expressions in a formula, with all they need to be evaluated on new rows."""

from __future__ import annotations

import ast
import re
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from panelmpl._errors import Lost
from panelmpl._input.columns import coding
from panelmpl._input.columns.frames import Columns, lined_up
from panelmpl._input.columns.plain import plain
from panelmpl._input.formulas import spelling
from panelmpl._input.formulas.evaluation import Evaluator, NotFitted
from panelmpl._input.formulas.gaps import OwnFills
from panelmpl._input.formulas.operations import agree
from panelmpl._input.formulas.scope import holds_rows, is_code, is_setting, tree_of

_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_PROBED_ROWS = 200


@dataclass
class Categorical:
    """What `C()` returns in a formula."""

    data: Any
    contrast: Any = None
    levels: Any = None


@dataclass(frozen=True)
class Value:
    """An expression's columns, with the arguments of the `C()` around it if there is one."""

    columns: list[pd.Series]
    declared: Categorical | None = None


@dataclass
class Expression:
    """`code` is the expression's name, and `program` the Python behind it.

    `transforms`, `constants` and `units` are as in `Evaluator`. Given those, an expression
    `is_rowwise` if a row's value depends on that row alone; None means that nobody has looked.
    `own_fills` are refused, except in an expression that was saved before format 7.
    """

    code: str
    program: str
    columns: list[str]
    namespace: dict[str, Any] = field(default_factory=dict)
    transforms: list[Any] = field(default_factory=list)
    constants: dict[str, Any] = field(default_factory=dict)
    is_rowwise: bool | None = None
    units: dict[str, str] = field(default_factory=dict)
    own_fills: OwnFills = "dropped"

    @classmethod
    def of_column(cls, name: str) -> Expression:
        return cls(name, f"Q({name!r})", [name], is_rowwise=True)

    @classmethod
    def parse(cls, code: str, data: Columns, scope: Mapping[str, Any]) -> Expression:
        """Sort the names in `code` into data columns and things from the caller's scope."""
        try:
            nodes = list(ast.walk(tree_of(code)))
        except SyntaxError:
            nodes = []
        if not nodes or spelling.dotted_columns(code, data):
            quote = (
                f"Put a column name that has spaces or punctuation inside Q(), as in Q({code!r})."
            )
            raise ValueError(f"Cannot read {code!r}. {spelling.advice(code, data) or quote}")
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        quoted = [call.args[0] for call in calls if ast.unparse(call.func) == "Q" and call.args]
        expression = cls(code, code, [q.value for q in quoted if isinstance(q, ast.Constant)])  # type: ignore[misc]
        expression.own_fills = "refused"
        for node in (node for node in nodes if isinstance(node, ast.Name)):
            name, is_called = node.id, any(call.func is node for call in calls)
            if name in data and not is_called:
                expression.columns.append(name)
            elif name in scope and name not in ("C", "Q", "I"):
                value = scope[name]
                if holds_rows(value, len(data.frame)) and np.ndim(value) == 1:
                    data.add(name, value)
                    expression.columns.append(name)
                else:
                    expression.namespace[name] = value
        return expression

    @property
    def is_plain(self) -> bool:
        return any(self.program in (name, f"Q({name!r})", f'Q("{name}")') for name in self.columns)

    def learn(self, data: Columns) -> Value:
        """Evaluate on the rows to fit, and find out whether new rows can be coded alike."""
        value = self.evaluate(data, learning=True)
        needed = set(_names_outside(tree_of(self.program), self.constants))
        # A frame from the caller's scope belongs to these rows alone.
        self.namespace = {
            name: Lost(name) if holds_rows(item, len(data.frame)) else item
            for name, item in self.namespace.items()
            if name in needed or is_code(item)
        }
        self.is_rowwise = self.is_plain or self.reproduces(value, data)
        return value

    def without_data(self) -> Expression:
        namespace = {
            name: item if is_setting(item) else Lost(name) for name, item in self.namespace.items()
        }
        return replace(self, namespace=namespace)

    def reproduces(self, value: Value, data: Columns) -> bool:
        """Say whether a few rows on their own get the values that they have among all."""
        count, first = len(data.index), value.columns[0].reset_index(drop=True).dropna()
        if first.empty:
            return True
        one = first.index[len(first) // 2 :][:1].to_numpy()
        scattered = np.random.default_rng(0).choice(count, min(count // 2, _PROBED_ROWS), False)
        extremes = [first.idxmin(), first.idxmax()] if first.dtype.kind == "f" else one
        for rows in [np.append(scattered, one), one, np.array(extremes)]:
            few = pd.DataFrame(
                {name: data[name].array[rows] for name in self.columns}, range(len(rows))
            )
            try:
                pairs = list(zip(value.columns, self.evaluate(Columns(few)).columns, strict=True))
            except ValueError:
                return False
            if not all(agree(whole.iloc[rows], alone).all() for whole, alone in pairs):
                return False
        return True

    def evaluate(self, data: Columns, learning: bool = False) -> Value:
        inputs = {name: data[name] for name in self.columns}
        if self.is_plain:
            return Value([inputs[self.columns[0]]])
        self.require_names()
        self._reject_text_against_bytes(inputs)
        names = {"np": np} | _PATSY_NAMES | self.namespace | {"C": Categorical}
        evaluation = Evaluator(
            names,
            inputs,
            data.index,
            self.transforms,
            self.constants,
            self.units,
            learning,
            self.own_fills,
        )
        try:
            value = evaluation.run(self.program)
        except NotFitted:
            raise self.depends_on_other_rows() from None
        except NameError as error:
            advice = spelling.advice(self.code, data) or (
                f"{data.no_such_column(error.name)} If it is a function or a constant, define it "
                "or compute the column beforehand."
            )
            raise ValueError(f"Cannot evaluate {self.code!r}. {advice}") from None
        except Exception as error:
            for name, column in inputs.items():
                coding.reject_numbers_as_text(column, name)
            raise ValueError(f"Cannot evaluate {self.code!r}: {error}") from error
        declared = value if isinstance(value, Categorical) else None
        value = value.data if declared else value
        parts = list(np.asarray(value).T) if np.ndim(value) == 2 else [value]
        return Value([plain(lined_up(part, data.index, self.code)) for part in parts], declared)

    def _reject_text_against_bytes(self, inputs: Mapping[str, pd.Series]) -> None:
        """No text equals bytes, so such a comparison would quietly hold in every row or none."""
        texts = [own for own in self.namespace.values() if is_setting(own) and not is_code(own)]
        written = f"{self.program} {texts}"
        if "decode" in self.program or not re.search("['\"]", written):
            return
        for name, column in inputs.items():
            labels = column.unique() if column.dtype.kind in "OS" else []
            for label in (own.decode("latin-1") for own in labels if isinstance(own, bytes)):
                if re.search(rf"(?<!b)['\"]{re.escape(label.strip())}['\"]", written):
                    raise ValueError(
                        f"{name!r} holds bytes, and {self.code!r} matches them with text, which "
                        "they never equal. Read the file with encoding=, as in "
                        "pd.read_sas(path, encoding='latin-1')."
                    )

    def require_names(self) -> None:
        named = [*self.namespace.items(), *self.constants.items()]
        named += [(str(transform), transform) for transform in self.transforms]
        for lost in (name for name, part in named if isinstance(part, Lost)):
            raise ValueError(
                f"Cannot evaluate {self.code!r} on other rows: it uses {lost!r}, which could "
                "not be kept with the results. Compute the column beforehand, or import the "
                "function from a module, and refit. remove_data() keeps no frame or long array."
            )

    def depends_on_other_rows(self) -> ValueError:
        return ValueError(
            f"{self.code!r} depends on other rows, so new or changed rows cannot be coded as the "
            "fitted ones were. Compute the column beforehand, or use center(), standardize(), bs() "
            "or pd.cut with fixed bins, which keep the fitted coding."
        )


def _names_outside(node: ast.AST, constants: Container[str]) -> Iterator[str]:
    if isinstance(node, ast.Name):
        yield node.id
    elif not (isinstance(node, ast.expr) and ast.unparse(node) in constants):
        for child in ast.iter_child_nodes(node):
            yield from _names_outside(child, constants)
