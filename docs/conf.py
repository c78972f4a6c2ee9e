"""Sphinx settings. The site needs no network: mathematics is MathML, and examples run at build."""

import os
import subprocess
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.docutils import SphinxDirective

sys.path.insert(0, str(Path(__file__).parents[1]))  # The dashboard is no part of the package.

project = "proxpgd"
copyright = "The proxpgd developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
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


class Example(SphinxDirective):
    """Run a script of docs/examples, and show its pictures, its source and what it prints."""

    required_arguments = 1

    def run(self):
        script = Path(self.env.srcdir, "examples", self.arguments[0])
        self.env.note_dependency(str(script))
        folder = Path(self.env.doctreedir).parent / "pictures" / script.stem
        folder.mkdir(parents=True, exist_ok=True)
        environment = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
        printed = subprocess.check_output(
            [sys.executable, script], cwd=folder, env=environment
        ).decode()
        source = script.read_text(encoding="utf-8")
        paths = (os.path.relpath(path, self.env.srcdir) for path in sorted(folder.glob("*.png")))
        return [
            *(nodes.image(uri=f"/{path}", alt=script.stem) for path in paths),
            nodes.literal_block(source, source, language="python"),
            nodes.literal_block(printed, printed, language="text"),
        ]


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
    app.add_directive("example", Example)
    app.add_directive("dashboard", Dashboard)
    app.add_html_math_renderer("mathml", mathml("inline"), mathml("block"))
