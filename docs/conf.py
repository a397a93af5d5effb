"""The site. Its source is the whole repository, so that links work there as they do in a clone."""

import bayes_rrt

project = "bayes-rrt"
version = release = bayes_rrt.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "sphinx_external_toc"]
external_toc_path = "docs/contents.yml"
include_patterns = ["README.md", "docs/**", "notebooks/*.ipynb", "bayes_rrt/data/files/NOTICE.md"]
exclude_patterns = [".venv*", "build"]

smartquotes = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks hold their outputs, and make examples runs them

autodoc_default_options = {"members": True, "member-order": "groupwise"}
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = False  # or Sphinx would take the words of a shape for links
napoleon_use_rtype = False

html_theme = "furo"
html_title = project
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
