"""A YAML file as plain values, read by YAML 1.2's rules and bounded in size."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from cleann_backend.errors import InputError
from cleann_backend.limits import MAX_SETTINGS_BYTES, MAX_SETTINGS_VALUES

# PyYAML's own rules are YAML 1.1's, where 1e-2 is text, 010 is eight and `no` is false.
_WHOLE = re.compile(r"[-+]?[0-9]{1,30}")
_DECIMAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_WORDS = {"~": None, "null": None, "true": True, "false": False}
_UNDECODED = "\N{REPLACEMENT CHARACTER}"


def read_document(path: Path, blank: object = None) -> dict[str, Any]:
    """`blank` is the value of a key that has nothing after it."""
    text = _read_text(path)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
        values = root and _value(root, iter(range(MAX_SETTINGS_VALUES)), blank)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{path}, {_locate(error, text)}") from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError(f"{path}: holds characters that YAML does not allow") from None
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply") from None
    if not isinstance(values, dict | None):
        raise InputError(f"{path}: expected lines of `key: value`, with a space after the colon")
    return values or {}


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_SETTINGS_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_SETTINGS_BYTES:,} bytes")
    # JSON and YAML mark their encodings alike. A legacy code page is harmless in a comment,
    # so its letters are refused only where they reach a key or a value.
    text = data.decode(json.detect_encoding(data), errors="replace")
    return text.replace("\N{NO-BREAK SPACE}", " ").removesuffix("\x1a")


def _value(node: yaml.Node, budget: Iterator[int], blank: object) -> Any:
    """Every value spends from one budget, so aliases cannot multiply a small file."""
    if next(budget, None) is None:
        raise _mistake(node, f"the file has more than the limit of {MAX_SETTINGS_VALUES:,} values")
    if not node.tag.endswith((":str", ":seq", ":map")):
        raise _mistake(node, f"tags such as {node.tag!r} are not read: write a plain value")
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, budget, blank)
    if isinstance(node, yaml.ScalarNode):
        return _scalar(node) if node.value or node.style else blank
    return [_value(item, budget, blank) for item in node.value]


def _mapping(node: yaml.MappingNode, budget: Iterator[int], blank: object) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _mistake(key, "a key must be a name")
        if key.value in values:
            raise _mistake(key, f"{key.value!r} is set twice")
        values[key.value] = _value(value, budget, blank)
    merged = values.pop("<<") if isinstance(values.get("<<"), dict) else {}
    return merged | values


def _scalar(node: yaml.ScalarNode) -> Any:
    text = node.value
    if _UNDECODED in text:
        raise _mistake(node, f"{text!r} is in an unknown encoding: save the file as UTF-8")
    if node.style:
        return text
    if _WHOLE.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else _WORDS.get(text.lower(), text)


def _mistake(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def _locate(error: yaml.MarkedYAMLError, text: str) -> str:
    mark = error.problem_mark
    assert mark is not None
    if text[mark.index : mark.index + 1] == "\t":
        return f"line {mark.line + 1}: YAML takes spaces here, not a tab"
    return f"line {mark.line + 1}: {', '.join(filter(None, [error.context, error.problem]))}"
