"""Read a YAML file, however an editor saved it, into a checked record."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_origin

from pydantic import ValidationError

from cleann_backend.arrays import Record
from cleann_backend.errors import InputError
from cleann_backend.settings.document import read_document
from cleann_backend.settings.mistakes import describe, section_of

__all__ = ["SettingsError", "check_settings", "read_document", "read_settings"]

R = TypeVar("R", bound=Record)


class SettingsError(InputError):
    """Names each wrong key or value."""

    def __init__(self, mistakes: Mapping[str, str]) -> None:
        super().__init__("; ".join(mistakes.values()))
        self.keys = mistakes.keys()


def read_settings(
    path: str | Path | None, record: type[R], overrides: Mapping[str, Any] | None = None
) -> R:
    """The file as a `record`, or the defaults for no file. A wrong key or value is named.

    `overrides` are command-line options by dotted key, as `victim.split_at`; None is "not given".
    """
    values = {} if path is None else _without_empty_sections(read_document(Path(path)), record)
    given = {key: value for key, value in (overrides or {}).items() if value is not None}
    for key, value in given.items():
        values = _with(values, key.split("."), value)
    try:
        return check_settings(values, record)
    except SettingsError as error:
        from_file = path is not None and not error.keys <= given.keys()
        raise InputError(f"{path}: {error}" if from_file else str(error)) from None


def check_settings(values: Mapping[str, Any], record: type[R]) -> R:
    try:
        return record.model_validate(values)
    except ValidationError as error:
        raise SettingsError(describe(error, record, values)) from None


def _without_empty_sections(values: dict[str, Any], record: type[Record]) -> dict[str, Any]:
    """A heading whose lines are all commented out means the defaults, not null."""
    kept = {}
    for key, value in values.items():
        section = section_of(record, key)
        field = record.model_fields.get(key)
        heading = section or (field and get_origin(field.annotation) is dict)
        if section and isinstance(value, dict):
            kept[key] = _without_empty_sections(value, section)
        elif not heading or value is not None:
            kept[key] = value
    return kept


def _with(values: Any, keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    if not isinstance(values, dict):
        return values  # Not a section, which validation is about to say.
    return values | {keys[0]: _with(values.get(keys[0], {}), keys[1:], value)}
