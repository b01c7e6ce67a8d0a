"""The site that `make docs` builds. Its root is the repository's, so the same links serve both."""

from pysurvdml import __version__

project = "pysurvdml"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "index"
include_patterns = ["*.md", "index.rst", "docs/*.md", "docs/*.rst"]
exclude_patterns = [".*", "build", "runs"]

myst_heading_anchors = 3
default_role = "literal"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator",
    "exclude-members": "get_metadata_routing, set_fit_request, set_score_request",
}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True

html_theme = "furo"
html_title = "pysurvdml"
html_copy_source = False
html_show_copyright = False
