import re

import pytest
from pydantic import Field

from cleann_backend.arrays import Record
from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess
from cleann_backend.settings import read_settings
from cleann_backend.victim.spec import VictimOptions
from tests.images.pictures import mutations


class Config(Record):
    fpr: float = Field(0.5, gt=0, lt=1)
    seed: int = 0
    stages: dict[str, int] = Field(default_factory=dict)
    preprocess: Preprocess = Preprocess()
    victim: VictimOptions = VictimOptions()


TEXT = """\
# Réglages
fpr: 0.01
seed: 10
preprocess:
  size: [32, 48]
  scale: 0.5
victim:
  split_at: off
"""
EXPECTED = Config(
    fpr=0.01, seed=10, preprocess={"size": (32, 48), "scale": 0.5}, victim={"split_at": "off"}
)


@pytest.fixture
def read(tmp_path):
    def read(content, overrides=None):
        path = tmp_path / "fit.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_settings(path, Config, overrides)

    return read


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_encoding_and_line_ends_change_nothing(read, encoding, newline):
    assert read(TEXT.replace("\n", newline).encode(encoding)) == EXPECTED


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_any_other_encoding_is_refused_with_the_cure(read, encoding):
    with pytest.raises(InputError, match=r"fit\.yaml.*save the file as UTF-8"):
        read(TEXT.encode(encoding))


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("0.01", "1e-2"),
        ("0.01", ".01"),
        ("0.01", "'0.01'"),
        ("seed: 10", "seed: 010"),
        ("0.5", "1/2"),
        ("32", "'32'"),
        ("  scale", "  channel_order: RGB\n  scale"),
        ("  ", "\N{NO-BREAK SPACE}" * 2),
        ("  scale: 0.5", "  <<: {scale: 0.5, size: 1}"),
        ("# Réglages", "---"),
    ],
)
def test_other_spellings_read_as_the_clean_file(read, clean, typed):
    assert read(TEXT.replace(clean, typed)) == EXPECTED


@pytest.mark.parametrize("text", ["", "# nothing yet\n", "stages:\n", "preprocess:\n  # size: 3\n"])
def test_nothing_set_means_the_defaults(read, text):
    assert read(text) == Config()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frp: 0.1", "'frp' is not a setting (did you mean fpr?)"),
        ("preprocess:\nmean: 0.1", "did you mean preprocess.mean?"),
        ("victim: {colour: red}", "there are: split_at, output, layout"),
        ("fpr: 2", "fpr cannot be 2: Input should be less than 1"),
        ("fpr: 0,01", "fpr cannot be '0,01'"),
        ("fpr: 1e999", "fpr cannot be inf"),
        ("fpr:", "fpr cannot be None"),
        ("preprocess: {size: [32, 0]}", "preprocess.size cannot be 0"),
        ("preprocess: {scale: 1/0}", "a fraction such as 1/255"),
        ("preprocess: {scale: 255}", "write 1/255"),
        ("preprocess: 3", "it should be a section"),
        ("victim: {split_at: 191}", "put it in quotes"),
        ("fpr: 0.1\nfpr: 0.2", "line 2: 'fpr' is set twice"),
        ("victim:\n\tlayout: NCHW", "line 2: YAML takes spaces here, not a tab"),
        ("fpr:0.1", "a space after the colon"),
        ("fpr: 0.1\n---\nseed: 1", "line 2: expected a single document"),
        ("seed: !!python/object/apply:os.getpid []", "tags such as"),
        ("victim: {split_at: entrée}".encode("cp1252"), "save the file as UTF-8"),
        ("a: &a [*a]", "nested too deeply"),
        pytest.param("#" * 70_000, "larger than the limit", id="large"),
    ],
)
def test_a_mistake_is_named_with_its_file(read, text, message):
    with pytest.raises(InputError, match=f"fit.yaml.*{re.escape(message)}"):
        read(text)


def test_options_override_the_file_and_leave_the_rest(read):
    config = read(TEXT, {"fpr": 0.2, "seed": None, "preprocess.crop": 8})
    assert (config.fpr, config.seed) == (0.2, 10)
    assert config.preprocess == Preprocess(size=(32, 48), scale=0.5, crop=8)


def test_a_wrong_option_is_not_blamed_on_the_file(read):
    with pytest.raises(InputError, match=r"^fpr cannot be 5"):
        read(TEXT, {"fpr": 5})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_fuzzed_files_give_settings_or_a_message(read, encoding):
    outcomes = set()
    for data in mutations(TEXT.encode(encoding), 400):
        try:
            outcomes.add(type(read(data)))
        except InputError as error:
            outcomes.add(InputError)
            assert "fit.yaml" in str(error)
    assert outcomes == {Config, InputError}
