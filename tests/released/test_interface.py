"""What the releases offered to programs and scripts is still there, and is called alike.

Each `interface.txt` was listed from a release. `...` is a default that is not a plain value.
"""

import inspect
import pkgutil
from pathlib import Path

import pytest
import typer

from cleann_backend.cli import app

LISTS = Path(__file__).parent.rglob("interface.txt")
LINES = sorted({line for file in LISTS for line in file.read_text().splitlines()})
NAMES = [line for line in LINES if line.startswith("cleann_backend")]
COMMANDS = [line.split()[1:] for line in LINES if line.startswith("cleann ")]


def breaks(old, new):
    """The ways in which a call that suited the `old` signature may not suit the `new`."""
    places = list(new.parameters)
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if now is None:
            yield f"{name} is gone"
        elif was.kind == was.POSITIONAL_OR_KEYWORD and (now.kind, places[place]) != (
            was.kind,
            name,
        ):
            yield f"{name} has moved"
        elif was.default is not was.empty and now.default is now.empty:
            yield f"{name} is required"
        elif was.default not in (was.empty, ..., now.default):
            yield f"{name} has another default"
    try:
        new.bind(**dict.fromkeys(old.parameters.keys() & new.parameters.keys()))
    except TypeError as error:
        yield str(error)


def signature(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None"))


@pytest.mark.parametrize(
    "new", ["a", "b=1, a=0", "a, *, b=1", "a, b", "a, b=2", "a, c=0, b=1", "a, b=1, *, c"]
)
def test_a_break_is_noticed(new):
    assert list(breaks(signature("a, b=1"), signature(new)))


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.partition("(")[0])
def test_a_name_is_kept_with_its_arguments(line):
    name, is_called, parameters = line.removesuffix(")").partition("(")
    found = pkgutil.resolve_name(name)
    if is_called:
        assert not list(breaks(signature(parameters), inspect.signature(found)))


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words[0])
def test_a_verb_keeps_its_arguments_and_flags_and_requires_no_more(words):
    verb, *old = words
    parameters = typer.main.get_command(app).commands[verb].params
    flags = {flag for each in parameters for flag in (*each.opts, *each.secondary_opts)}
    arguments = [each.name.upper() for each in parameters if each.param_type_name == "argument"]
    bare = [word.strip("[]") for word in old]
    old_arguments = [word for word in bare if not word.startswith("-")]

    assert set(bare) - set(old_arguments) <= flags
    assert arguments[: len(old_arguments)] == old_arguments
    for each in parameters:
        assert not each.required or {*each.opts, each.name.upper()} & set(old), each.name
