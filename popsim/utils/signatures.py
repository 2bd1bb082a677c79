"""Extract the keywords of a public function, with their `Option` metadata, from its signature."""

import ast
import inspect
from annotationlib import Format
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeAliasType, get_args, get_origin

from popsim.utils.option import Option


class Keyword(NamedTuple):
    """One keyword of a public function.

    Attributes:
        name: The keyword itself.
        type: Its annotation, without the `Annotated` wrapper.
        option: Its metadata, or None if the command line does not have it.
        default: Its default, or `inspect.Parameter.empty` if it is required.
        is_positional: Whether it may also be passed by position.
        is_unpacked: Whether it comes from the TypedDict of `**options`.
    """

    name: str
    type: Any
    option: Option | None
    default: Any = None
    is_positional: bool = False
    is_unpacked: bool = False

    @property
    def is_boolean(self) -> bool:
        return self.type in (bool, bool | None)


def _split_annotation(annotation: Any) -> tuple[Any, Option | None]:
    """Return the type and the `Option` in an annotation, which may be a `type` alias."""
    value = annotation.__value__ if isinstance(annotation, TypeAliasType) else annotation
    if get_origin(value) is Annotated:
        return value.__origin__, value.__metadata__[-1]
    return annotation, None


def inspect_keywords(function: Callable[..., Any]) -> dict[str, Keyword]:
    """Return the named parameters of `function`, and then the keys of `**options: Unpack[...]`.

    A named parameter without an `Option` takes that of the key with the same name, if any.
    """
    keywords: dict[str, Keyword] = {}
    signature = inspect.signature(function, annotation_format=Format.FORWARDREF)
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            (typed_dict,) = get_args(parameter.annotation)
            for key, annotation in typed_dict.__annotations__.items():
                unpacked = Keyword(key, *_split_annotation(annotation), is_unpacked=True)
                keyword = keywords.get(key, unpacked)
                keywords[key] = keyword._replace(option=keyword.option or unpacked.option)
        elif name != "self":
            is_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
            keywords[name] = Keyword(
                name, *_split_annotation(parameter.annotation), parameter.default, is_positional
            )
    return keywords


def read_keywords(module: str, name: str, namespace: Mapping[str, Any]) -> dict[str, Keyword]:
    """Return `inspect_keywords` of a function without importing its module, or {} for a class.

    Importing would load NumPy and Numba, and make `popsim COMMAND --help` about five times slower.
    So only the function's parameter list is compiled, with `namespace` as its globals. Annotations
    are evaluated lazily, and a type that `namespace` lacks remains a forward reference.
    """
    spec = find_spec(module)
    assert spec is not None and spec.origin is not None
    for node in ast.parse(Path(spec.origin).read_bytes()).body:
        if isinstance(node, ast.FunctionDef) and node.name == name:
            # A default may name a constant of the module. Only literal ones matter here.
            for defaults in (node.args.defaults, node.args.kw_defaults):
                for index, default in enumerate(defaults):
                    if default is not None and not isinstance(default, ast.Constant):
                        defaults[index] = ast.Constant(...)
            scope = dict(namespace)
            exec(f"def stub({ast.unparse(node.args)}): ...", scope)
            return inspect_keywords(scope["stub"])
    return {}
