"""Rewrite the manual's tables and figures from the files in `results/`.

A table or a sentence stands in a page between `<!-- table: name -->` and `<!-- end -->`.
"""

import re
from pathlib import Path

from benchmarks.report import features, figures, speed_tables, tables

DOCS = Path(__file__).parents[2] / "docs"
PAGES = [DOCS / "choosing-a-method.md", *sorted((DOCS / "evidence").glob("*.md"))]
_TABLES = vars(features) | vars(tables) | vars(speed_tables)
_FIGURES = (
    "hiv_profile",
    "hiv_survival",
    "blues_risks",
    "cgd_curves",
    "tipping_point",
    "event_study",
    "forest",
    "bias_and_coverage",
    "coverage",
    "policies",
)
_MARKED = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def refreshed(page: Path) -> str:
    def fill(match: re.Match) -> str:
        return f"{match[1]}\n{_TABLES[match[2]]()}\n\n{match[3]}"

    return _MARKED.sub(fill, page.read_text("utf-8"))


def main() -> None:
    for page in PAGES:
        page.write_text(refreshed(page), "utf-8")
    for name in _FIGURES:
        getattr(figures, name)().savefig(DOCS / f"figures/{name}.png", dpi=110)


if __name__ == "__main__":
    main()
