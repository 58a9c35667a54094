"""Parse an expression's code."""

import ast
import threading

# Some releases of Python 3.11 raise SystemError if two threads parse at once, as Dask's do.
_ONE_AT_A_TIME = threading.RLock()


def tree_of(code: str) -> ast.expr:
    with _ONE_AT_A_TIME:
        return ast.parse(code, mode="eval").body
