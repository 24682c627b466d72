"""Sphinx's settings for the site, which `python3 start.py docs` builds.

The source folder is the checkout, so that a link works alike in the site and in the plain files. The menu is the
README's table of pages, the references come from the code, and equations become MathML, which needs no script.
"""

import re
import shutil
from dataclasses import fields
from importlib import import_module
from inspect import getsource
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import subbeam
from subbeam.cli.main import cli
from subbeam.core.checks import SWITCH
from subbeam.core.settings import Settings

project = html_title = "subbeam"
release = subbeam.__version__
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
highlight_language = "none"
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes, which say more
napoleon_use_ivar = True
add_module_names = False
toc_object_entries_show_parents = "hide"
# Docstrings are written for help(), so a formula's * or | is no markup. Samples of output are no valid code.
suppress_warnings = ["docutils", "misc.highlighting_failure"]
html_theme = "furo"
html_favicon = "../src/subbeam/viewer/static/icon.svg"
html_math_renderer = "mathml"
html_show_copyright = html_show_sphinx = html_copy_source = False

PUBLIC_MODULES = ("subbeam", "subbeam.theory", "subbeam.plugins")


def settings_table():
    rows = ["| Setting | Default | Meaning | Takes |", "|---|---|---|---|"]
    for declared in fields(Settings):
        rule, default = declared.metadata["rule"], declared.default
        meaning, _, described_default = declared.metadata["meaning"].partition(" Default: ")
        if default is None:
            default = described_default.removesuffix(".") or "none"
        elif rule is SWITCH:
            default = "on" if default else "off"
        elif isinstance(default, float):
            default = f"{default:.3g}"
        cells = [f"`{declared.name}`", str(default), meaning, rule.expects]
        rows.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
    return "\n".join(rows)


def command_help():
    root = cli.make_context("subbeam", [], resilient_parsing=True, terminal_width=88)
    sections = [f"```text\n{cli.get_help(root)}\n```"]
    for name in cli.list_commands(root):
        command = cli.get_command(root, name)
        if not command.hidden:
            context = command.context_class(command, root, name, **command.context_settings)
            sections.append(f"## {name}\n\n```text\n{command.get_help(context)}\n```")
    return "\n\n".join(sections)


def _keys_table(cls):
    """A record's fields, with the comment beside or over each."""
    declared = re.findall(r"(?:^    # (.*)\n)?^    (\w+): ([^=#\n]+)[^#\n]*(?:# (.*))?$", getsource(cls), re.MULTILINE)
    rows = [
        f"| `{name}` | {kind.strip().replace('|', 'or')} | {over or beside} |" for over, name, kind, beside in declared
    ]
    return "\n".join(["", "| Key | Type | Meaning |", "|---|---|---|", *rows])


def _described(module, name):
    value = getattr(import_module(module), name)
    is_record = hasattr(value, "from_dict") or name == "Target"
    if isinstance(value, type):
        directive = f".. autoclass:: {module}.{name}{'()' * is_record}\n   :members:"
    else:
        directive = f".. auto{'function' if callable(value) else 'data'}:: {module}.{name}"
    return f"```{{eval-rst}}\n{directive}\n```\n" + (_keys_table(value) if is_record else "")


def python_names():
    sections = []
    for module in PUBLIC_MODULES:
        names = [*import_module(module).__all__, *(["StoneSoupReader"] if module == "subbeam" else [])]
        sections += [f"## {module}", *(_described(module, name) for name in names)]
    returned = ".. autoclass:: subbeam.reports.table.ReportTable()\n   :members: published, records, tracks"
    return "\n\n".join([*sections, "## What resolve returns", f"```{{eval-rst}}\n{returned}\n```"])


def menu(readme):
    """One group of the menu for each row of the README's last table."""
    rows = re.findall(r"^\| ([^|]+) \|(.*\]\(.*)\|$", readme[readme.rindex("\n## ") :], re.MULTILINE)
    groups = ((caption, re.findall(r"\]\(([\w/-]+)\.md\)", links)) for caption, links in rows)
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n" + "\n".join(pages) + "\n```\n"
        for caption, pages in groups
    )


def fill_in(app, page, source):
    generated = {"settings": settings_table, "commands": command_help, "python": python_names}
    source[0] = re.sub(r"<!-- generated: (\w+) -->", lambda mark: generated[mark[1]](), source[0])
    folder = Path(app.srcdir, page).parent

    def without_folder(link):
        """A link to a file becomes a download, which a folder cannot be."""
        return link[1] if (folder / link[2]).is_dir() else link[0]

    source[0] = re.sub(r"\[([^][]+)\]\(([^)#:]+)\)", without_folder, source[0])
    if page == root_doc:
        source[0] += menu(source[0])


def write_mathml(translator, node):
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    translator.body.append(f'<div class="math-wrapper" style="padding: .4em 0">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def copy_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", fill_in)
    app.connect("build-finished", copy_front_page)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
