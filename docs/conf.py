"""Settings of the site. Build it with `python -m sphinx -W docs site`."""

from typing import Any

import typer.main
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.writers.html5 import HTML5Translator

import jqpso
from jqpso._cli.main import app as command_line

project = "jqpso"
release = jqpso.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode", "sphinx_copybutton"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

# Docstrings mark code with single backticks, and give shapes and types in words.
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
viewcode_follow_imported_members = True

html_theme = "furo"
html_title = "jqpso"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"


def _write_math(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write an equation as MathML, which a browser renders without a script or a network."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="equation">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _describe_test_function(_: Sphinx, what: str, name: str, value: object, options: Any, lines: list[str]) -> None:
    """Describe a test function by its formula and its box. Sphinx would show the docstring of its class."""
    if isinstance(value, jqpso.functions.Function):
        lines[:] = [value.formula.__doc__.replace("|", r"\|"), "", f"Its usual box is ±{value.upper:g}."]


class Commands(SphinxDirective):
    """Lists the commands with their arguments, from the definitions that `--help` uses."""

    def run(self) -> list[nodes.Node]:
        lines = []
        for name, command in typer.main.get_command(command_line).commands.items():
            lines += [f"## jqpso {name}", "", command.help, "", "| Argument | Meaning |", "|:--|:--|"]
            for parameter in command.params:
                is_option = parameter.opts[0].startswith("-")
                spellings = parameter.opts + parameter.secondary_opts if is_option else []
                spellings = spellings or [parameter.metavar or parameter.name.upper()]
                default = f" Default: {parameter.show_default}." if isinstance(parameter.show_default, str) else ""
                lines.append(f"| {', '.join(f'`{one}`' for one in spellings)} | {parameter.help}{default} |")
            lines.append("")
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.add_directive("commands", Commands)
    app.connect("autodoc-process-docstring", _describe_test_function)
