"""A YAML file as plain values, read by YAML 1.2's rules and bounded in size."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from cleann_backend.errors import InputError
from cleann_backend.limits import MAX_SETTINGS_BYTES, MAX_SETTINGS_VALUES
from cleann_backend.user_files import read_bytes

# PyYAML's own rules are YAML 1.1's, where 1e-2 is text, 010 is eight and `no` is false.
_WHOLE = re.compile(r"[-+]?[0-9]{1,30}")
_DECIMAL = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_WORDS = {"~": None, "null": None, "true": True, "false": False}


def read_document(path: Path, blank: object = None) -> dict[str, Any]:
    """`blank` is the value of a key that has nothing after it."""
    values = parse(read_bytes(path, MAX_SETTINGS_BYTES), str(path), blank)
    if not isinstance(values, dict | None):
        raise InputError(f"{path}: expected lines of `key: value`, with a space after the colon")
    return values or {}


def parse(document: bytes | str, source: str, blank: object = None) -> Any:
    """`source` names the document in a message."""
    try:
        loader = yaml.BaseLoader(document)
        # Text that is copied from a web page is indented with these.
        loader.buffer = loader.buffer.replace("\N{NO-BREAK SPACE}", " ")
        root = loader.get_single_node()
        return root and _value(root, iter(range(MAX_SETTINGS_VALUES)), blank)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{source}, {_locate(error)}") from None
    except yaml.YAMLError:
        raise InputError(
            f"{source}: holds a control code, or is in another encoding: save the file as UTF-8"
        ) from None
    except (ValueError, OverflowError):
        raise InputError(f"{source}: holds an escape that stands for no character") from None
    except RecursionError:
        raise InputError(f"{source}: is nested too deeply") from None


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
    if node.style:
        return text
    if _WHOLE.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else _WORDS.get(text.lower(), text)


def _mistake(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def _locate(error: yaml.MarkedYAMLError) -> str:
    mark = error.problem_mark
    assert mark is not None and mark.buffer is not None
    if mark.buffer.startswith("\t", mark.pointer):
        return f"line {mark.line + 1}: YAML takes spaces here, not a tab"
    return f"line {mark.line + 1}: {', '.join(filter(None, [error.context, error.problem]))}"
