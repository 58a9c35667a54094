"""The manual's examples run, and print what it says they print."""

import re
import warnings

import pytest
from statsmodels.tools import sm_exceptions
from statsmodels.tools.sm_exceptions import ModelWarning

import panelmpl
from tests.examples import ROOT

PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs").glob("[!_]*/*.md")),
    *sorted((ROOT / "docs").glob("*.md")),
]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


def words(text, number=float):
    return [number(w) if re.fullmatch(r"-?\d+\.\d{4}", w) else w for w in text.split()]


def to_the_last_digit(word):
    """Sums in single precision differ between BLAS builds, which can tip a fourth decimal."""
    return pytest.approx(float(word), abs=1.5e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    namespace, text = {"__name__": "__main__"}, page.read_text("utf-8")
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        for code, printed in EXAMPLE.findall(text):
            exec(compile(code, page.name, "exec"), namespace)
            assert words(capsys.readouterr().out) == words(printed, to_the_last_digit)
    # A page must quote any warning that its reader will meet.
    openings = {" ".join(str(warning.message).split()[:4]) for warning in caught}
    assert [opening for opening in openings if opening not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\(([^)#]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_category_of_warning_is_listed():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "panelmpl").rglob("*.py"))
    used = set(re.findall(r"\w+Warning", source)) & set(vars(sm_exceptions)) - {"ModelWarning"}
    page = (ROOT / "docs/reference/messages.md").read_text("utf-8")
    assert set(re.findall(r"`(\w+Warning)`", page)) == used


def test_the_api_page_lists_every_public_name():
    listed = (ROOT / "docs/reference/api.md").read_text("utf-8").split()
    names = {*panelmpl.__all__, *panelmpl.simulation.__all__, *panelmpl.datasets.__all__}
    assert names - set(listed) == {"datasets", "simulation"}


def test_the_citation_has_this_version():
    assert f"\nversion: {panelmpl.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
