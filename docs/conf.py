"""Sphinx settings. The build uses no network."""

import re

from sphinx.util.docutils import SphinxDirective

import dgcycle
from dgcycle.cli._parser import build_parser

project = "dgcycle"
author = "The dgcycle developers"
copyright = author
release = dgcycle.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
# Pages include what is in _generated, which is no page itself.
exclude_patterns = ["_build", "_generated"]

myst_enable_extensions = ["dollarmath", "amsmath", "colon_fence"]
myst_heading_anchors = 3

default_role = "literal"
autodoc_default_options = {"members": True, "undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_google_docstring = False
napoleon_use_rtype = False
napoleon_use_ivar = True

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"benchmarks[/\\]",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "show_signature": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}

html_theme = "furo"
html_title = "dgcycle"
html_static_path = ["_static"]
html_css_files = ["tables.css"]


class Options(SphinxDirective):
    """The sentences of a command's --help, as tables: all its groups, or those that are named."""

    required_arguments, optional_arguments = 1, 9

    def run(self):
        command, *wanted = self.arguments
        parser, lines = build_parser()._subparsers._group_actions[0].choices[command], []
        for group in parser._action_groups:
            actions = [getattr(each, "_choices_actions", [each]) for each in group._group_actions]
            rows = [self._row(each) for some in actions for each in some if each.help[0] != "="]
            if rows and group.title != "options" and group.title in (wanted or [group.title]):
                title = group.title.replace("positional arguments", "argument")
                lines += [f"| {title} | |", "| --- | --- |", *rows, ""]
        return self.parse_text_to_nodes("\n".join(lines))

    def _row(self, action):
        name = " ".join(filter(None, [*action.option_strings, action.metavar]))
        return f"| `{name}` | {re.sub(r'(?<![^ ])-[a-z-]+', lambda m: f'`{m[0]}`', action.help)} |"


def setup(app):
    app.add_directive("options", Options)
