"""Sphinx's settings, for `./run docs`.

The source folder is the top of the repository, so that one relative link serves both the site and
a repository browser. The README is the front page, and its tables of pages are the navigation.
"""

import importlib
import inspect
import re
import shutil
from pathlib import Path

import click
from docutils import nodes
from sphinx.application import Sphinx

import torchpwp
import torchpwp.interop
from torchpwp._app.cli.main import cli

project = "torchpwp"
author = copyright = "the torchpwp authors"
release = torchpwp.__version__
# Sphinx orders a class's members by the file that its `__module__` names.
for cls in filter(inspect.isclass, (getattr(torchpwp, name) for name in torchpwp.__all__)):
    cls.__module__ = next(filter(inspect.isfunction, vars(cls).values()), cls).__module__

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "CHANGELOG.md", "docs/**", "checkpoints/*.md"]
exclude_patterns = [".*", "site"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_click",
]

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
smartquotes = False  # It would turn `--option` into a dash.
default_role = "literal"  # Docstrings mark code with single backticks.

autodoc_default_options = {
    "members": True,
    # The solver and PyTorch call these. They are not public, and may change.
    "exclude-members": "as_linear_map, check_data_shape, extra_repr, for_batch, for_entry, "
    "gram_bound, gram_is_diagonal, image_shape_for, likelihood_of, matrix_key, quick_inverse, "
    "regularizer_for",
}
autodoc_inherit_docstrings = False
autodoc_member_order = "bysource"
autosummary_generate = False
maximum_signature_line_length = 88
napoleon_use_ivar = True
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = f"torchpwp {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_theme_options = {"light_css_variables": {"code-font-size": "74%"}}  # 100 columns then fit.


def navigation(readme: str) -> str:
    """A table of contents for each third-level heading under "Manual", from the links below it."""
    trees = []
    for section in readme.split("\n## Manual\n")[1].split("\n## ")[0].split("\n### ")[1:]:
        caption = section.splitlines()[0]
        pages = re.findall(r"^\| \[(.+?)\]\((\S+\.md)\)", section, re.MULTILINE)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n")
    return "".join(trees)


def reference(module_name: str) -> str:
    """A summary table of the module's `__all__`, and then each name in full."""
    module = importlib.import_module(module_name)
    names = sorted(module.__all__, key=lambda name: (not name.islower(), name.lower()))
    lines = [
        f".. currentmodule:: {module_name}",
        "",
        ".. autosummary::",
        "   :signatures: none",
        "",
    ]
    lines += [f"   {name}" for name in names]
    for name in names:
        if isinstance(member := getattr(module, name), type):
            lines += ["", f".. autoclass:: {name}", f"   :inherited-members: {known_bases(member)}"]
        else:
            lines += ["", f".. autofunction:: {name}"]
    return "\n".join(lines)


def known_bases(cls: type) -> str:
    """The bases that are documented elsewhere. What a private one adds is shown with the class."""
    return ", ".join(
        base.__name__
        for base in cls.__mro__[1:]
        if base.__name__ in torchpwp.__all__ or not base.__module__.startswith("torchpwp")
    )


def name_option_values() -> None:
    """sphinx-click would show `--gain <gain>`, where `--help` says what it takes: X|FILE|auto."""
    for command in cli.commands.values():
        for option in command.params:
            if isinstance(option, click.Option) and not isinstance(option.type, click.Choice):
                option.metavar = option.make_metavar(click.Context(command))


def expand(app: Sphinx, page: str, source: list[str]) -> None:
    """Add what only the site can show. A page asks for it by a comment, which browsers hide."""

    def generated(marker: re.Match[str]) -> str:
        kind, target = marker.groups()
        commands = f".. click:: {target}\n   :prog: torchpwp\n   :nested: full"
        return f"```{{eval-rst}}\n{reference(target) if kind == 'names' else commands}\n```"

    source[0] = re.sub(r"<!-- (names|commands) of (\S+) -->", generated, source[0])
    if page == root_doc:
        source[0] += navigation(source[0])


def without_private_paths(
    app: Sphinx,
    what: str,
    name: str,
    member: object,
    options: object,
    signature: str | None,
    returns: str | None,
) -> tuple[str | None, str | None]:
    """Annotations name the module that defines a class, which users must not import from."""

    def public(text: str | None) -> str | None:
        return text and re.sub(r"~?torchpwp\.(\w+\.)+(?=\w)", "", text)

    return public(signature), public(returns)


def public_tooltips(app: Sphinx, document: nodes.document, page: str) -> None:
    for link in document.findall(nodes.reference):
        if link.get("reftitle", "").startswith("torchpwp."):
            link["reftitle"] = link.get("refid", "")


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    name_option_values()
    app.connect("source-read", expand)
    app.connect("autodoc-process-signature", without_private_paths)
    app.connect("doctree-resolved", public_tooltips)
    app.connect("build-finished", write_index)
