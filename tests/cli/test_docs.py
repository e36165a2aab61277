"""The reference pages say what the code does."""

import re
from pathlib import Path

import pytest
import typer
import yaml

from cleann_backend import FitConfig, limits
from cleann_backend.analysis.presets import DEFAULT, PAPER
from cleann_backend.cli import app
from cleann_backend.report.figures import TITLES
from cleann_backend.settings import read_settings

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = (DOCS / "commands.md").read_text(encoding="utf-8")
CONFIGURATION = (DOCS / "configuration.md").read_text(encoding="utf-8")
VERBS = typer.main.get_command(app).commands


def rows(page, *headings):
    """The table rows under these headings, by the code in their first cell."""
    text = "".join(page.split(f"# {heading}\n")[1].split("\n#")[0] for heading in headings)
    return dict(re.findall(r"^\| `([^` ]+)[^`]*` (\|.*)$", text, re.MULTILINE))


def flatten(values, prefix=""):
    for key, value in values.items():
        yield from flatten(value, f"{key}.") if isinstance(value, dict) else [(prefix + key, value)]


SETTINGS = rows(
    CONFIGURATION, "Fitting", "Preprocessing", "An encoder of your own", "The analyzers"
)


def test_every_verb_is_listed():
    assert rows(COMMANDS, "Commands").keys() == VERBS.keys()


@pytest.mark.parametrize("verb", re.findall(r"\[below\]\(#(.+?)\)", COMMANDS))
def test_a_verbs_tables_hold_its_options(verb):
    options = {word for option in VERBS[verb].params for word in option.opts if word[:2] == "--"}
    assert rows(COMMANDS, verb).keys() == options | set(TITLES if verb == "evaluate" else [])


def test_every_setting_is_listed_with_its_default():
    defaults = dict(flatten(FitConfig().model_dump() | {"second_model_preprocess": None}))
    assert SETTINGS.keys() == defaults.keys()
    for key, default in defaults.items():
        for value in default if isinstance(default, tuple) else [default]:
            assert value is None or f"`{value}`" in SETTINGS[key], key


@pytest.mark.parametrize(
    ("key", "default", "paper"),
    [
        ("dct_analyzer.atoms", DEFAULT.patch_atoms, PAPER.patch_atoms),
        ("feature_analyzer.atoms", DEFAULT.feature_atoms, PAPER.feature_atoms),
        ("feature_analyzer.sparsity", DEFAULT.feature_sparsity, PAPER.feature_sparsity),
    ],
)
def test_defaults_that_depend_on_the_preset_are_the_codes(key, default, paper):
    assert re.search(rf"\| {default:,}; paper preset {paper:,}[; ]", SETTINGS[key])


def test_the_examples_are_valid(tmp_path):
    examples = re.findall(r"```yaml\n(.*?)```", CONFIGURATION, re.DOTALL)
    examples += [f"preprocess: {flow}" for flow in re.findall(r"`(\{.*\})`", CONFIGURATION)]
    assert examples
    for example in examples:
        (tmp_path / "fit.yaml").write_text(example)
        assert read_settings(tmp_path / "fit.yaml", FitConfig) == FitConfig(
            **yaml.safe_load(example)
        )


def test_every_limit_is_listed_with_its_value():
    def value(row):
        number, _, unit = row.split("|")[1].strip().partition(" ")
        return int(number.replace(",", "")) * {"": 1, "KiB": 2**10, "MiB": 2**20}[unit]

    listed = {name: value(row) for name, row in rows(CONFIGURATION, "Limits").items()}
    assert listed == {name: limit for name, limit in vars(limits).items() if name.isupper()}
