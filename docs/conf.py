"""Settings of the manual."""

import bdar_sm

project = "bdar_sm"
author = "The bdar_sm developers"
copyright = "2026, the bdar_sm developers"
release = bdar_sm.__version__

extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.mathjax"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# notebooks/run.py runs them; the manual shows the outputs that they store.
nb_execution_mode = "off"

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
numpydoc_show_class_members = False
add_module_names = False

html_theme = "pydata_sphinx_theme"
html_title = "bdar_sm"
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["tables.css"]
