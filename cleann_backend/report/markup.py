"""Fills the templates of the HTML pages. Each page needs no other file and runs no script."""

import io
from base64 import b64encode
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined
from PIL import Image

from cleann_backend.arrays import Array
from cleann_backend.images.geometry import with_channels
from cleann_backend.report.text import counted, moment, percent, printable

MOST_SIDE = 256


def page(kind: str, identity: Mapping[str, str | None], **values: object) -> bytes:
    """`kind` names the template, and `identity` says what the page is about."""
    pages = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_text,
    )
    pages.filters.update(
        counted=counted, moment=moment, number="{:,}".format, percent=percent, source=_source
    )
    record = {
        "Date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        **identity,
        "Versions": _versions(),
    }
    return pages.get_template(f"{kind}.html").render(values, kind=kind, record=record).encode()


def png(picture: Array, most_side: int) -> bytes:
    image, file = Image.fromarray(with_channels(picture, 3)), io.BytesIO()
    image.thumbnail((most_side, most_side))
    image.save(file, "PNG")
    return file.getvalue()


def _versions() -> str:
    from cleann_backend.engines.sessions import ort  # Its package goes by several names.

    versions = ", ".join(f"{name} {version(name)}" for name in ("cleann-backend", "onnx"))
    return f"{versions}, onnxruntime {ort.__version__}"


def _source(picture: Array | bytes) -> str:
    file = picture if isinstance(picture, bytes) else png(picture, MOST_SIDE)
    return f"data:image/png;base64,{b64encode(file).decode()}"


def _as_text(value: object) -> object:
    """Escaping leaves the codes that reorder or hide text. A macro's result is markup already."""
    return printable(value) if isinstance(value, str) and not hasattr(value, "__html__") else value
