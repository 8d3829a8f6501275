"""Sphinx's settings for `make docs`."""

import sys
from pathlib import Path

import hpclr

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

project = "hpclr"
release = hpclr.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "mathml",
    "reference",
    "links",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
smartquotes = False  # x' is a derivative
highlight_language = "text"

default_role = "py:obj"  # in a docstring, `lqr` links to that name's page
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # parameters that share a description stay together
python_maximum_signature_line_length = 400
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hpclr {release}"
html_math_renderer = "mathml"
html_static_path = ["extensions/static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
