"""The manual's site, which `make docs` builds with Sphinx."""

import dataclasses
import inspect
import re
import sys
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx.util import logging
from sphinx.util.typing import stringify_annotation

sys.path.insert(0, str(Path(__file__).parent.parent))

import popsim
from popsim import analysis
from popsim.model.options import OPTIONS
from popsim.utils.flags import adapt_message

project = "popsim"
release = popsim.__version__
copyright = "The popsim contributors"

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
# Dashes only, since docstrings quote Python's strings.
smartquotes_action = "D"

html_theme = "furo"
html_title = f"popsim {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_math_renderer = "mathml"

default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

PUBLIC = {
    module.__name__: {name: getattr(module, name) for name in module.__all__}
    for module in (popsim, analysis, analysis.theory)
}


def _iter_hint_classes(hint: Any) -> Iterator[type]:
    """Yield popsim's classes in a type hint, and those in their public fields."""
    if inspect.isclass(hint) and hint.__module__.startswith("popsim"):
        yield hint
        fields = dataclasses.fields(hint) if dataclasses.is_dataclass(hint) else ()
        inner = [field.type for field in fields if not field.name.startswith("_")]
    else:
        inner = list(typing.get_args(hint))
    for inner_hint in inner:
        yield from _iter_hint_classes(inner_hint)


def _format_class_entry(name: str) -> str:
    # A model's other attributes are the engine's.
    members = [] if name == "popsim.Model" else [":members:", ":inherited-members: BaseException"]
    return "\n   ".join([f".. autoclass:: {name}", *members]) + "\n"


def _list_entries(kind: str, module: str) -> list[str]:
    """List entries by inspection, so that no function, result or field can be omitted."""
    if kind == "functions":
        names = [name for name, member in PUBLIC[module].items() if inspect.isfunction(member)]
        return [f".. autofunction:: {module}.{name}\n" for name in names]
    if kind == "classes":
        names = [name for name, member in PUBLIC[module].items() if inspect.isclass(member)]
        return [_format_class_entry(f"{module}.{name}") for name in names]
    public = [member for names in PUBLIC.values() for member in names.values() if callable(member)]
    hints = [
        member if inspect.isclass(member) else member.__annotations__["return"] for member in public
    ]
    parts = {part for hint in hints for part in _iter_hint_classes(hint)} - set(public)
    return [
        _format_class_entry(f"{part.__module__}.{part.__name__}")
        for part in sorted(parts, key=lambda part: part.__name__)
    ]


def _fill_reference(app: Any, page: str, source: list[str]) -> None:
    """Replace each `<!-- list: KIND of MODULE -->` by its entries."""
    lines = source[0].split("\n")
    for number, line in enumerate(lines):
        if line.startswith("<!-- list: "):
            kind, _, module = line.split()[2:5]
            lines[number] = "```{eval-rst}\n" + "\n".join(_list_entries(kind, module)) + "```"
    source[0] = "\n".join(lines)


def _format_signature(
    app: Any, what: str, name: str, item: Any, flags: Any, arguments: str, returns: str
) -> tuple[str, str | None] | None:
    """A function shows what it returns. Users do not build results, so those show no arguments."""
    if what == "class" and dataclasses.is_dataclass(item):
        return "(**options)" if item is popsim.Model else "", None
    if what == "function" and inspect.isclass(returned := item.__annotations__["return"]):
        return arguments, stringify_annotation(returned, "smart")
    return None


def _document_fields(
    app: Any, what: str, name: str, item: Any, flags: Any, lines: list[str]
) -> None:
    """Give a model its options' help, and fail the build if a result leaves a field unexplained."""
    if item is popsim.Model:
        entries = [f"    {key}: {adapt_message(option.help)}" for key, option in OPTIONS.items()]
        section = ["Args:", *entries, ""]
        index = lines.index("Attributes:")
        lines[index:index] = section
    if what == "class" and dataclasses.is_dataclass(item):
        listed = re.findall(r"^    (\w+): ", "\n".join(lines), re.MULTILINE)
        for field in dataclasses.fields(item):
            if not field.name.startswith("_") and field.name not in listed:
                logging.getLogger(__name__).warning(f"{name} lacks {field.name} under Attributes")


def _write_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, where MathJax and KaTeX would need the network."""
    mathml = tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    writer.body.append(mathml.strip().replace('<mo stretchy="false">/</mo>', "<mi>/</mi>"))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("source-read", _fill_reference)
    app.connect("autodoc-process-signature", _format_signature)
    # Before napoleon, which rewrites the Attributes.
    app.connect("autodoc-process-docstring", _document_fields, priority=400)
