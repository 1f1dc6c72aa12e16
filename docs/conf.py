"""The site: the README, the manual, a page for each name in api.md, and the notebooks.

The Markdown holds nothing that only Sphinx can read. What the site needs is added by the
extensions in `extensions`.
"""

import sys
from pathlib import Path

import pennylane_gbs

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project, release = "pennylane-gbs", pennylane_gbs.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that no page needs a network
    "reference",
    "links",
    "navigation",
]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/generated/*.rst", "demos/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
nb_execution_mode = "off"
default_role, autodoc_typehints, autodoc_member_order = "code", "none", "bysource"
napoleon_use_ivar, napoleon_attr_annotations, add_module_names = True, False, False
copybutton_exclude = ".gp, .go"
html_theme, html_title, html_show_copyright = "furo", project, False
html_static_path, html_css_files = ["style"], ["site.css"]
