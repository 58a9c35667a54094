"""Settings for Sphinx. Build with `python -m sphinx -W docs docs/_build`."""

import panelmpl

project, author, release = "panelmpl", "The panelmpl developers", panelmpl.__version__
copyright = f"2026-2027, {author}"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

smartquotes = False
default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = f"panelmpl {release}"
html_static_path, html_css_files = ["_static"], ["manual.css"]
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 8, "navbar_align": "left"}
# These pages have no neighbours to list.
html_sidebars = {
    page: [] for page in ("first-fit", "choosing-a-method", "from-r-and-stata", "development")
}
