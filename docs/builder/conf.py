"""Sphinx's settings for `make docs`. The README is the front page, and its table of pages is the navigation."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import inversion
from docs.builder import api, navigation, notebook

project = html_title = "Inversion"
release = inversion.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

root_doc = "README"
source_suffix = {".md": "markdown", ".ipynb": "markdown"}
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "docs/*.ipynb", "**/README.md"]
exclude_patterns = [".*", "out", "site"]  # not even searched
ASIDES = ["CONTRIBUTING", "benchmarks/studies/README", "models/ktc2023/README"]  # linked, but not in the navigation
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
highlight_language = "text"
smartquotes = False  # quoted values are to be copied

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_numpy_docstring = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"  # which browsers typeset by themselves, with no script or font to fetch


def complete(app, name, source):
    if name == root_doc:
        for part, pages in navigation.parts(source[0]).items():
            entries = "\n".join(f"{title} <{path}>" for title, path in pages)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {part}\n\n{entries}\n```\n"
    elif name in ASIDES:
        source[0] = "---\norphan: true\n---\n" + source[0]
    elif name == "docs/api":
        source[0] = re.sub(r"`make docs` fills.*", "", source[0], flags=re.S) + api.body()
    elif name == "docs/notebook":
        source[0] = notebook.page(source[0], "notebook.ipynb")


def keep_colons(app, what, name, thing, options, lines):
    """Napoleon takes what precedes the first colon of a property's docstring for its type. Give it an empty one."""
    if what in ("property", "attribute") and lines:
        lines[0] = f": {lines[0]}"


def hide_private_arguments(app, what, name, thing, options, signature, returns):
    return signature and (re.sub(r"(, \*)?, _\w+[^,)]*", "", signature), returns)


def typeset(writer, node):
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="formula">{markup}</div>' if is_block else markup)
    raise nodes.SkipNode


def write_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("source-read", complete)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    app.connect("autodoc-process-signature", hide_private_arguments)
    app.connect("build-finished", write_index)
