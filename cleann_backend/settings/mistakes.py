"""Pydantic's findings, as sentences that name the key, the value and the cure."""

import reprlib
from difflib import get_close_matches
from itertools import islice
from typing import Any, get_args, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from cleann_backend.arrays import Record

_MOST_SHOWN, _LONGEST = 5, 400


def describe(error: ValidationError, record: type[Record], values: Any) -> dict[str, str]:
    """One sentence for each of the first few wrong keys, by dotted key."""
    mistakes: dict[str, str] = {}
    # A union complains once for each of its members. The one that got deepest is the one meant.
    for finding in sorted(error.errors(), key=lambda finding: -len(finding["loc"])):
        keys = _keys(finding, values)
        mistakes.setdefault(".".join(keys), _sentence(finding, keys, record)[:_LONGEST])
    return dict(islice(mistakes.items(), _MOST_SHOWN))


def section_of(record: type[Record], key: str) -> type[Record] | None:
    """The record that `key` holds, if it is a heading."""
    kind = record.model_fields[key].annotation if key in record.model_fields else None
    for member in [kind] if get_origin(kind) in (None, dict) else get_args(kind):
        if isinstance(member, type) and not get_origin(member) and issubclass(member, Record):
            return member
    return None


def _keys(finding: ErrorDetails, values: Any) -> list[str]:
    """The part of a finding's location that the user wrote."""
    keys = []
    for key in finding["loc"]:
        if not isinstance(values, dict) or (key not in values and finding["type"] != "missing"):
            break
        keys.append(str(key))
        values = values.get(key)
    return keys


def _sentence(finding: ErrorDetails, keys: list[str], record: type[Record]) -> str:
    name, kind = ".".join(keys), finding["type"]
    if kind == "extra_forbidden":
        return f"{name[:80]!r} is not a setting ({_advice(keys, record)})"
    reason = finding["msg"]
    if kind == "value_error":
        reason = str(finding["ctx"]["error"])
    elif kind == "model_type":
        reason = "it should be a section, with indented keys below it"
    elif kind == "string_type" and isinstance(finding["input"], int | float):
        reason = "it should be text, so put it in quotes"
    if isinstance(finding["input"], dict) or kind == "missing":
        return f"{name}: {reason}" if name else reason
    return f"{name} cannot be {reprlib.repr(finding['input'])}: {reason}"


def _advice(keys: list[str], record: type[Record]) -> str:
    every = _every_key(record)
    parent, wrong = keys[:-1], keys[-1].lower()
    beside = [key[-1] for key in every if key[:-1] == parent]
    elsewhere = [".".join(key) for key in every if key[-1] == wrong]
    if close := elsewhere or get_close_matches(wrong, beside, n=1):
        return f"did you mean {' or '.join(close)}?"
    return f"there are: {', '.join(beside)}" if beside else "check its spelling"


def _every_key(record: type[Record]) -> list[list[str]]:
    keys = []
    for key in record.model_fields:
        section = section_of(record, key)
        keys += [[key], *([key, *inner] for inner in (_every_key(section) if section else []))]
    return keys
