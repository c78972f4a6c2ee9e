"""Sphinx settings. The site needs no network: mathematics is MathML, and examples run at build."""

import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.docutils import SphinxDirective

sys.path.insert(0, str(Path(__file__).parents[1]))  # The dashboard is no part of the package.

project = "proxpgd"
copyright = "The proxpgd developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_mock_imports = ["jax", "torch"]
napoleon_use_ivar = True
napoleon_use_rtype = False
html_theme = "furo"
html_title = "proxpgd"
html_math_renderer = "mathml"
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "generated/examples",
    "backreferences_dir": "generated/backreferences",
    "filename_pattern": ".",  # Every example runs, and so checks itself.
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "remove_config_comments": True,
    "show_signature": False,
}
# gallery.md arranges the thumbnails by subject, in place of the generated index.
exclude_patterns = ["examples", "generated/examples/index.rst"]


class Dashboard(SphinxDirective):
    """Show the benchmark dashboard, from the recorded runs."""

    def run(self):
        from bench.dashboard import page, runs

        self.env.note_reread()
        return [nodes.raw("", page.fragment(runs.load_all(runs.RECORD)), format="html")]


def mathml(display):
    def visit(translator, node):
        markup = convert(node.astext(), display=display)
        translator.body.append(markup.replace("<math ", '<math style="overflow: visible" '))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_directive("dashboard", Dashboard)
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
