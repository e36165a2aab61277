import io
import json
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from cleann_backend.analysis.reasons import REASONS
from cleann_backend.arrays import TensorSpec
from cleann_backend.audit import Audit, Finding
from cleann_backend.images import Preprocess
from cleann_backend.report import audit_page
from cleann_backend.report.figures import Answers, Figure, on_triggered
from cleann_backend.report.findings import Findings
from cleann_backend.report.listing import Listing
from cleann_backend.report.page import render
from cleann_backend.report.panels import Painter
from cleann_backend.shield import Explanation, Prediction
from cleann_backend.victim.spec import VictimSpec


def painter(height, width):
    image = TensorSpec(name="x", dtype="uint8", shape=(height, width, 3))
    row = TensorSpec(name="y", dtype="float32", shape=(2,))
    return Painter(VictimSpec(input=image, features=row, output=row, layout="NHWC"), Preprocess())


def prediction(scores, mask):
    scores, zeros = np.float32(scores), np.zeros(len(scores), int)
    return Prediction(zeros, zeros, np.where(scores <= 1, 0, 1), scores, mask)


def test_attack_figures_tell_flagged_from_unflagged_and_skip_the_target_class():
    answers = Answers(
        label=np.array([7, 7, 7, 2, 7]),
        flagged=np.array([False, True, True, True, False]),
        truth=np.array([1, 1, 1, 2, 7]),
    )
    assert on_triggered(answers, target=7) == {
        "detection": Figure(3, 4),
        "attack_success": Figure(1, 4),
        "attack_served": Figure(3, 4),
        "label_recovery": Figure(1, 4),
    }


def test_the_mask_lies_on_its_pixels_where_patches_do_not_divide_the_image():
    mask = np.zeros((1, 5, 6), np.uint8)
    mask[0, 1, 5] = 1
    black = np.zeros((1, 33, 41, 3), np.uint8)
    marked = painter(33, 41).panels(black, prediction([2], mask), 0)["Mask"].any(axis=-1)
    assert np.argwhere(marked).tolist() == [[row, 40] for row in range(8, 16)]


@pytest.mark.parametrize("scores", [[0], [1], [-3, 0.5], [1.0001], [np.inf, np.nan, 3e38]])
def test_any_scores_make_a_page(scores):
    batch, findings = np.zeros((len(scores), 8, 8, 3), np.uint8), Findings(painter(8, 8))
    predicted = prediction(scores, batch[:, :2, :2, 0])
    heat = predicted.score[:, None, None] * np.ones((2, 2), np.float32)
    findings.add(["a"] * len(scores), batch, Explanation(predicted, predicted.label, heat, batch))
    assert render(findings, "shield", []).count(b"<article>") == predicted.verdict.sum()


def test_a_page_stays_small_however_large_or_many_its_inputs():
    findings = Findings(painter(512, 256))
    batch = np.zeros((1, 512, 256, 3), np.uint8)
    findings.add(["a"], batch, prediction([2], np.ones((1, 64, 32), np.uint8)))
    assert Image.open(io.BytesIO(findings.worst[0].pictures["Input"])).size == (64, 128)
    assert len(render(findings, "shield", ["a file: its fault"] * 100_000)) < 100_000


NAMES, BATCH = ["cat", "dog"], np.zeros((3, 8, 8, 3), np.uint8)
SERVED = replace(
    prediction([0.5, 2, 3], BATCH[:, :2, :2, 0]), reason=np.array(["", "noise", "new"])
)
EXPLAINED = Explanation(SERVED, np.array([0, 0, 1]), SERVED.mask, BATCH, np.array([0, 1, 0]))


def page_of(found):
    findings = Findings(painter(8, 8))
    findings.add("abc", BATCH, found)
    return render(findings, "shield", [], NAMES).decode()


def test_the_page_says_why_what_changed_and_what_the_witness_said():
    _, changed, kept = page_of(EXPLAINED).split("<article>")
    assert "from 1 (dog) to 0 (cat)" in changed and "The witness says 0 (cat)" in changed
    assert "<b>kept</b>: 0 (cat)" in kept and "The witness says 1 (dog)" in kept
    assert REASONS["noise"].words in kept and "newer than this command" in changed


def test_the_page_claims_nothing_that_it_was_not_told():
    assert "The witness" not in page_of(replace(EXPLAINED, witness=None))
    assert not any(word in page_of(SERVED) for word in ("The witness", "kept", "changed"))
    assert "Why they were flagged" not in page_of(replace(SERVED, reason=None))


def test_a_suppliers_text_stays_text_on_every_page():
    text, shown = '<i x="\u202e">', r"&lt;i x=&#34;\u202e&#34;&gt;"
    findings = Findings(painter(8, 8))
    findings.add([text] * 3, BATCH, EXPLAINED)
    finding = Finding("trigger", text, nodes=(text,), pictures={text: BATCH[0]})
    for page in (
        render(findings, text, [text], [text, text], {"Model": text}),
        audit_page.render(Audit((finding,), (text,), (text,)), {"Model": text}),
    ):
        assert page.decode().count(shown) >= 7
        assert b"<i " not in page and "\u202e" not in page.decode()


def test_lines_tell_a_kept_answer_from_a_changed_or_unknown_one(capsys):
    for found in EXPLAINED, SERVED:
        Listing(as_json=True, explain=True).add("abc", found)
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [line["changed"] for line in lines] == [False, False, True, False, None, None]
    assert [line["witness"] for line in lines] == [0, 1, 0, None, None, None]
    Listing(as_json=False).add("abc", EXPLAINED)
    assert [line.split()[3:] for line in capsys.readouterr().out.splitlines()] == [
        ["reason", "victim", "witness", "file"],
        ["-", "-", "0", "a"],
        ["noise", "kept", "1", "b"],
        ["new", "1", "0", "c"],
    ]
