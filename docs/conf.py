"""Sphinx settings. Build the manual with: sphinx-build -W docs build/manual"""

from typing import Any

import bayesreg

project = "bayesreg"
release = bayesreg.__version__
html_theme = "furo"
html_title = project
html_show_copyright = False
html_show_sourcelink = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["templates"]
exclude_patterns = ["templates"]
myst_heading_anchors = 3
default_role = "literal"
suppress_warnings = ["ref.python"]  # each method has a `Params` and a `Prior` of its own

autosummary_ignore_module_all = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
strip_signature_backslash = True  # has napoleon escape the underscore that ends `coef_`
napoleon_use_rtype = False


def skip_member(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leave out what scikit-learn generates, and fields that their class's docstring describes."""
    is_field = type(member).__name__ == "_tuplegetter"
    return skip or is_field or name.endswith(("_request", "_metadata_routing", "set_output"))


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skip_member)
