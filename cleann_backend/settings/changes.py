"""Change some of a record's settings, and leave the rest as they are."""

from collections.abc import Mapping
from typing import Any, get_args, get_origin

from cleann_backend.arrays import Record
from cleann_backend.settings.mistakes import section_of


def changed(
    values: Mapping[str, Any], changes: Mapping[str, Any], record: type[Record]
) -> dict[str, Any]:
    """`values`, with each key that `changes` names, at any depth. The result is not checked.

    None turns a setting off, or gives it its default if it has no such state. An empty section
    names nothing.
    """
    result = dict(values)
    for key, change in changes.items():
        field, section = record.model_fields.get(key), section_of(record, key)
        if field is None:
            result[key] = change  # Even for None, so that validation names the misspelling.
        elif change is None and field.annotation is bool:
            result[key] = False
        elif change is None:
            result.pop(key, None)
        elif change == {} and (section or field.default is None):
            continue
        elif section and isinstance(change, Mapping):
            result[key] = changed(values.get(key) or {}, change, section)
        elif get_origin(field.annotation) is dict and isinstance(change, Mapping):
            result[key] = _each_changed(values.get(key, {}), change, get_args(field.annotation)[1])
        else:
            result[key] = change
    return result


def _each_changed(
    sections: Mapping[str, Any], changes: Mapping[str, Any], record: type[Record]
) -> dict[str, Any]:
    """For sections whose names the user chooses."""
    result = dict(sections)
    for name, change in changes.items():
        is_section = isinstance(change, Mapping)
        result[name] = changed(sections.get(name, {}), change, record) if is_section else change
    return {name: section for name, section in result.items() if section is not None}
