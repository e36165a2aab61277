"""Write the results out: figures as JSON, tables as Markdown, and plots."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from cleann_backend.errors import InputError
from scripts.attacks import plots, tables
from scripts.attacks.measuring import Result
from scripts.attacks.overview import in_groups, overview, summary

START, END = "<!-- measured: start -->", "<!-- measured: end -->"


def write_report(results: Sequence[Result], folder: Path) -> None:
    (folder / "results.json").write_bytes(TypeAdapter(list[Result]).dump_json(list(results)))
    ordered = in_groups(results)
    text = f"{overview(ordered)}\n{tables.markdown(ordered)}"
    (folder / "results.md").write_text(text, encoding="utf-8")
    plots.draw(ordered, folder)


def read_results(folders: Sequence[Path]) -> list[Result]:
    """A victim that was measured twice counts as the later folder has it."""
    results: dict[str, Result] = {}
    for file in (folder / "results.json" for folder in folders):
        try:
            stored = TypeAdapter(list[Result]).validate_json(file.read_bytes())
        except ValidationError as error:
            raise InputError(f"{file} was not written by `measure`") from error
        results |= {result.name: result for result in stored}
    return in_groups(list(results.values()))


def page_around_tables(page: Path) -> tuple[str, str]:
    before, _, rest = page.read_text(encoding="utf-8").partition(START)
    _, end, after = rest.partition(END)
    if not end:
        raise InputError(f"{page}: mark the tables' place with {START} and {END}")
    return before + START, END + after


def update_page(results: Sequence[Result], page: Path) -> None:
    """Replace the page's tables, and the plots in `images` beside it."""
    before, after = page_around_tables(page)
    ordered = in_groups(results)
    pictures = plots.draw(ordered, page.parent / "images")
    links = "".join(f"![{title}](images/{file})\n\n" for file, title in pictures.items())
    page.write_text(f"{before}\n\n{links}{overview(ordered)}\n{after}", encoding="utf-8")


def update_summary(results: Sequence[Result], page: Path) -> None:
    before, after = page_around_tables(page)
    page.write_text(f"{before}\n\n{summary(results)}\n\n{after}", encoding="utf-8")
