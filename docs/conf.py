"""Sphinx's settings, and the `api` directive that lists a namespace under its public name."""

import inspect
import pkgutil
from collections.abc import Iterator
from typing import Any

from docutils.statemachine import StringList
from sphinx.application import Sphinx
from sphinx.ext.napoleon import Config, NumpyDocstring
from sphinx.util.docutils import SphinxDirective

import xlidar

project = "xlidar"
release = xlidar.__version__
project_copyright = author = "The xlidar developers"

# The source folder is the repository's top, so that links work as they do in a checkout.
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**"]
exclude_patterns = [".*", "output", "site", "tests"]
extensions = ["myst_parser"]
myst_heading_anchors = 3
default_role = "literal"
maximum_signature_line_length = 90
html_theme = "furo"
html_show_sourcelink = False

_NUMPY_STYLE = Config(napoleon_use_rtype=False)


class Api(SphinxDirective):
    """`api:: prefix owner` documents the public members of a module or class as `prefix.name`."""

    required_arguments = 2

    def run(self) -> list[Any]:
        prefix, owner = self.arguments[0], pkgutil.resolve_name(self.arguments[1])
        lines = []
        for name in getattr(owner, "__all__", vars(owner)):
            member = getattr(owner, name)
            if not name.startswith("_") and not inspect.ismodule(member):
                lines += _entry(f"{prefix}.{name}", member, inspect.isclass(owner))
        return self.parse_text_to_nodes(StringList(lines, source=prefix))


def _entry(name: str, member: Any, is_method: bool) -> Iterator[str]:
    if isinstance(member, property):
        yield f".. py:attribute:: {name}"
    elif member is xlidar.Fit:  # users never construct one
        yield f".. py:class:: {name}"
    elif inspect.isclass(member) and issubclass(member, Exception):
        yield f".. py:exception:: {name}"
    else:
        kind = "class" if inspect.isclass(member) else "function"
        yield f".. py:{kind}:: {name}{_signature(member, is_method)}"
    text = NumpyDocstring(inspect.getdoc(member), _NUMPY_STYLE).lines()
    yield from (f"   {line}" for line in ["", *text, ""])


def _signature(member: Any, is_method: bool) -> inspect.Signature:
    """Names and defaults. Annotations would show private aliases, and the text has the shapes."""
    parameters = list(inspect.signature(member).parameters.values())[int(is_method) :]
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


def setup(app: Sphinx) -> None:
    app.add_directive("api", Api)
