"""Sphinx's settings, for ``build_site.py``. The site needs no network."""

from unfolded_msm import __version__

project, release = "unfolded_msm", __version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the tutorials

add_module_names = False
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_ivar = True
python_maximum_signature_line_length = 90

html_theme, html_title = "furo", f"{project} {release}"
html_copy_source = html_show_copyright = False
