"""Every Python name that the manual shows is there, and takes the arguments shown."""

import ast
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MANUAL = "\n".join(page.read_text() for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")))
OWNERS = {
    "Shield": "cleann_backend:Shield",
    "shield": "cleann_backend:Shield",
    "SparseCoder": "cleann_backend:SparseCoder",
    "RemoteShield": "cleann_backend.triton.client:RemoteShield",
    "ShieldedModule": "cleann_backend.torch:ShieldedModule",
    "make_engine": "cleann_backend.engines:make_engine",
}
IMPORTED = {
    f"{module}:{name}"
    for module, names in re.findall(r"from (cleann_backend[\w.]*) import ([\w, ]+)", MANUAL)
    for name in names.split(", ")
}
DOTTED = set(re.findall(r"`(cleann_backend(?:\.\w+)+)", MANUAL))
CALLS = set(re.findall(rf"\b({'|'.join(OWNERS)})(\.\w+)?(\([^()]*\))", MANUAL))


def test_the_manual_is_read():
    assert "cleann_backend:Shield" in IMPORTED and "cleann_backend.audit.audit" in DOTTED
    assert {".fit", ".load", ".predict", ".learn_trigger"} <= {method for _, method, _ in CALLS}


@pytest.mark.parametrize("name", sorted(IMPORTED | DOTTED))
def test_a_name_can_be_imported(name):
    assert pkgutil.resolve_name(name) is not None


@pytest.mark.parametrize(("owner", "method", "arguments"), sorted(CALLS))
def test_a_call_fits_its_signature(owner, method, arguments):
    call = ast.parse(f"f{arguments}", mode="eval").body
    places = [None] * (len(call.args) + (owner == "shield"))
    signature = inspect.signature(pkgutil.resolve_name(OWNERS[owner] + method))
    assert signature.bind(*places, **{keyword.arg: None for keyword in call.keywords}).arguments
