"""Boils jsonargparse's page about Union subtypes down to the key, the value and the remedy."""

import difflib
import inspect
import pkgutil
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile
from typing import Any, Literal, get_args, get_origin

from ibau_lightning.errors import InputError, one_line

_KEY = re.compile(r'Parser key "([^"]+)":')
_TYPE_NAMES = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "str": "text",
    "Path": "a path",
    "NoneType": "null",
    "list": "a list",
    "List": "a list",
    "Sequence": "a list",
    "tuple": "a list",
    "dict": "a mapping",
    "Mapping": "a mapping",
}
_MOST_SHOWN = 6
_UNION = "Does not validate against any of the Union subtypes"


def explain(error: Exception, options: Iterable[str] = ()) -> str:
    """One line. `options` are the keys that the top level takes, if they are known."""
    text = str(error)
    if one_line(error) != " ".join(text.split()):  # An InputError lies behind it.
        return one_line(error)
    keys, detail = _innermost(text)
    key = ".".join(keys)
    if unknown := re.search(r"Option '([^']+)' is not accepted", detail):
        owner = re.search(r"class_path '([\w.]+)'", detail)
        known = _parameters(_resolved(owner[1])) if owner else [] if keys else options
        close = difflib.get_close_matches(unknown[1], list(known), n=1)
        remedy = f"write {close[0]}, or remove it" if close else "correct or remove it"
        return f"{'.'.join([*keys, unknown[1]])} is not an option: {remedy}."
    if not keys:
        reason = re.search(r"^\s*- (.*\S)", text, re.MULTILINE) if is_from_parser(error) else None
        kind = _class_path(text) or "A class"
        return (
            f"{kind} cannot be built ({reason[1]}): correct its values."
            if reason
            else one_line(error)
        )
    value = re.search(r"(?:Got|Given) value: (.*?)(?:\. Got value: .*)?$", detail, re.MULTILINE)
    wanted = list(dict.fromkeys(_wanted(detail)))
    if missing := re.search(
        r"(?:Option|Key) ['\"]([^'\"]+)['\"] is required|required: (\S+)", detail
    ):
        return f"{key}.{missing[1] or missing[2]} is missing: give it."
    name = re.search(r"import path string: (.*)|Got value: Namespace\(class_path='(.*?)'\)", detail)
    shown = _class_path(detail) or (value and _plain(value[1]))
    if name and (not value or value[1].startswith("Namespace(")):
        shown = name[1] or name[2]
    if not wanted:
        reasons = re.findall(r"^\s*- (.*\S)", detail, re.MULTILINE) or [" ".join(detail.split())]
        wanted = [f"another value ({reasons[0].partition('. Got value')[0][:200]})"]
    return f"{key}{f'={shown}' if shown else ''} is not allowed: give {' or '.join(wanted)}."


def is_from_parser(error: BaseException) -> bool:
    """jsonargparse also wraps in that page whatever a constructor raises."""
    return isinstance(error, ValueError) and str(error).startswith(_UNION)


def require_no_blanks(kind: Any, settings: Any, where: str = "") -> None:
    """jsonargparse lets null, or a key without a value, through for any type."""
    if isinstance(settings, list):
        for each in settings:
            require_no_blanks(None, each, where)
    if not isinstance(settings, Mapping):
        return
    if isinstance(path := settings.get("class_path"), str):
        kind, settings = _resolved(path), settings.get("init_args") or {}
    parameters = _parameters(kind)
    for key, value in settings.items():
        if value is None and key in parameters and (wanted := _in_place_of_blank(parameters[key])):
            raise InputError(f"{where}{key} has no value: give {wanted}.")
        require_no_blanks(None, value, f"{where}{key}.")


def _in_place_of_blank(parameter: inspect.Parameter) -> str:
    """What to give for `parameter`; empty if null is harmless there."""
    expected = parameter.annotation
    if parameter.default is None:
        return ""
    if get_origin(expected) is Literal and None not in get_args(expected):
        return " or ".join(map(repr, get_args(expected)))
    if expected is bool and parameter.default is True:  # Null would silently turn it off.
        return "true or false"
    return _TYPE_NAMES[expected.__name__] if expected in (int, float) else ""


def _innermost(text: str) -> tuple[list[str], str]:
    """The keys down to the deepest fault, which are nested by indentation, and what it says."""
    lines = text.splitlines()
    keyed = [(_depth(line), at) for at, line in enumerate(lines) if _KEY.search(line)]
    if not keyed:
        return [], text
    depth, at = max(keyed, key=lambda each: each[0])
    detail = [*takewhile(lambda line: not line.strip() or _depth(line) > depth, lines[at + 1 :])]
    keys: list[str] = []
    for outer, position in reversed(keyed):
        if position == at or (position < at and outer < depth):
            keys, depth = _KEY.findall(lines[position]) + keys, outer
    return keys, "\n".join(detail)


def _depth(line: str) -> int:
    return len(line) - len(line.lstrip(" -"))


def _class_path(detail: str) -> str | None:
    found = re.search(r"Given value: (?:\[?\{|Namespace\()'?class_path'?[:=] ?'([^']*)'", detail)
    return found and found[1]


def _plain(value: str) -> str:
    nested = re.fullmatch(r"NestedArg\(.*val=(.*)\)", value)
    return (nested[1] if nested else value)[:100]


def _wanted(detail: str) -> Iterator[str]:
    subtypes = re.search(r"Subtypes: \[(.*)\]", detail)
    expected = re.search(r"Expected an? (<class '[\w.]+'>|[\w.]+\[.*?\]+)", detail)
    listed = subtypes[1] if subtypes else expected[1] if expected else ""
    pattern = r"<class '([\w.]+)'>|([\w.]+)\[((?:[^\[\]]|\[(?:[^\[\]]|\[[^\[\]]*\])*\])*)\]"
    for path, generic, inner in re.findall(pattern, listed):
        name = (path or generic).rpartition(".")[2]
        if name == "Literal":
            yield inner.replace(", ", " or ")
        elif name == "Callable":
            yield "the class_path of a class"
        elif generic and inner in ("int", "float"):
            yield "a list of whole numbers" if inner == "int" else "a list of numbers"
        elif name in _TYPE_NAMES:
            yield _TYPE_NAMES[name]
        elif name != "Tensor":
            yield f"the class_path of a {name}{_examples(path)}"
    if not listed and re.search("import|subclass|callable class|has no attribute", detail):
        yield "the class_path of a fitting class that can be imported"


def _resolved(path: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError):
        return None


def _parameters(kind: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(kind).parameters
    except (TypeError, ValueError):
        return {}


def _examples(base_path: str) -> str:
    kinds, names = [_resolved(base_path)], set()
    while kinds and isinstance(kind := kinds.pop(), type):
        kinds += type.__subclasses__(kind)
        ours = kind.__module__.startswith("ibau_lightning.") and not inspect.isabstract(kind)
        if ours and not kind.__name__.startswith("_"):
            names.add(kind.__name__)
    return f" (such as {', '.join(sorted(names)[:_MOST_SHOWN])})" if names else ""
