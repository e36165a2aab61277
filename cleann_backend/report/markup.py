"""What the HTML pages share. Each needs no other file and runs no script."""

import html
import io
from base64 import b64encode
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.resources import files

from PIL import Image

from cleann_backend.arrays import Array
from cleann_backend.report.text import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(title: str, *parts: str, style: str = "") -> bytes:
    style = files(__package__).joinpath("page.css").read_text() + style
    body = "\n".join(parts)
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>{style}</style>
<h1>{title}</h1>
{body}
</html>
""".encode()


def record(identity: Mapping[str, str | None]) -> str:
    """When the page was made, of what, and by which versions."""
    versions = ", ".join(f"{name} {version(name)}" for name in ("cleann-backend", "onnx"))
    rows = {
        "Date": f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        **identity,
        "Versions": f"{versions}, onnxruntime {_runtime_version()}",
    }
    cells = (f"<tr><th>{name}<td>{text(value)}" for name, value in rows.items() if value)
    return f'<table class="record">{"".join(cells)}</table>'


def _runtime_version() -> str:
    """Its package goes by several names."""
    from cleann_backend.engines.sessions import ort

    return ort.__version__


def png(picture: Array, most_side: int) -> bytes:
    image, file = Image.fromarray(picture), io.BytesIO()
    image.thumbnail((most_side, most_side))
    image.save(file, "PNG")
    return file.getvalue()


def panels(pictures: Mapping[str, bytes | None]) -> str:
    """PNG files by caption."""
    figures = "".join(
        f"<figure>{image(file, title, 'panel')}<figcaption>{text(title)}</figcaption></figure>"
        for title, file in pictures.items()
    )
    return f'<div class="panels">{figures}</div>'


def image(file: bytes | None, title: str, kind: str) -> str:
    if file is None:
        return '<div class="none">none</div>'
    source = f"data:image/png;base64,{b64encode(file).decode()}"
    return f'<img class="{kind}" alt="{text(title)}" src="{source}">'


def text(untrusted: str) -> str:
    return html.escape(printable(untrusted))
