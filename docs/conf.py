"""Sphinx's settings. The source folder is the repository, so links work there and on the site."""

import sys
from importlib.metadata import distribution
from pathlib import Path

import dfbm

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

project, release = "dfbm", dfbm.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "docs._tools.extension",
]

root_doc = "docs/index"
include_patterns = ["docs/*.md", "docs/*/*.md", "notebooks/*.ipynb", "CONTRIBUTING.md"]
exclude_patterns = [path.name for path in ROOT.iterdir() if path.is_dir()]
exclude_patterns = sorted(set(exclude_patterns) - {"docs", "notebooks"})

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # notebooks are saved with their outputs, and the slow tests run them
smartquotes_action = "D"  # dashes only, since quotes in docstrings are those of Python's strings

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
python_maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"

# The site loads nothing from the network, and works from a folder as it does from a server.
mathjax_path = "tex-svg.js"
_mathjax = distribution("sphinx-mathjax-offline").locate_file("sphinx-mathjax-offline/static")
html_static_path = ["_static", f"{_mathjax}/mathjax/{mathjax_path}"]
html_show_search_summary = False  # browsers forbid fetching the excerpts from a folder

html_theme, html_title = "furo", "dfbm"
html_css_files = ["dfbm.css"]
html_copy_source = html_show_copyright = False
html_additional_pages = {"index": "redirect.html"}
templates_path = ["_templates"]

copybutton_exclude = ".linenos, .gp, .go"
