"""Sphinx's settings for the manual and the API reference. Build them with `make docs`."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

project, release = "pllbench", installed_version("pllbench")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docs.reference"]
html_theme, html_show_copyright = "furo", False

myst_heading_anchors = 3
default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]

# Every link must resolve, except those to other libraries' types, which would need the network, to type
# variables, and to the tables of design and bench files, which the manual describes key by key.
nitpicky = True
nitpick_ignore_regex = [
    ("py:.*", r"(?!(hil|rtl|instruments)\.).*"),
    ("py:.*", r".*\.[A-Z]"),
    ("py:.*", r"hil\.(fixed\.schema|bench\.benchfile|common\.tables)\.(Settings|\w*Table)"),
]
