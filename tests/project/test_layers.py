"""The rules of the layout that import-linter cannot see."""

import ast

from tests.examples import EXAMPLES, ROOT


def test_only_the_estimators_know_a_method_by_name():
    methods = {method for example in EXAMPLES.values() for method in example.methods}
    spellings = [*methods, *(f"method={method!r}" for method in methods)]
    users = set()
    for path in (ROOT / "panelmpl").glob("_[a-z]*/**/*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        for node in set(ast.walk(tree)) - docstrings:
            text = node.value if isinstance(node, ast.Constant) else None
            if isinstance(text, str) and any(
                s == text or ("=" in s and s in text) for s in spellings
            ):
                users.add(path.relative_to(ROOT / "panelmpl").parts[0])
    assert users == {"_estimators"}
