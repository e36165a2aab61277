"""`cleann scan`: a verdict for each image."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import AsJson, ImagePaths, ProviderList, TargetName
from cleann_backend.cli.support.console import Skipped, note
from cleann_backend.cli.support.outputs import check_output, write_output


def scan(
    target: TargetName,
    images: ImagePaths,
    as_json: AsJson = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page with pictures.")
    ] = None,
    classes: Annotated[
        Path | None, typer.Option(help="A text file of class names, one a line, from class 0.")
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Add the victim's and the witness's labels to JSON.")
    ] = False,
    providers: ProviderList = None,
) -> None:
    """Give each image a verdict, a label, a score and a reason."""
    from cleann_backend.cli.support.providers import read_providers
    from cleann_backend.cli.support.targets import open_target
    from cleann_backend.images.files import ImageFiles
    from cleann_backend.images.labels import read_class_names
    from cleann_backend.report.findings import Findings
    from cleann_backend.report.listing import Listing

    if report:
        check_output(report, ".html")
    skipped = Skipped()
    with open_target(target, read_providers(providers)) as shield:
        class_names: Sequence[str] = shield.painter.victim.class_names
        if classes:
            class_names = read_class_names(classes, shield.classes)
        listing, findings = Listing(as_json, class_names, explain), Findings(shield.painter)
        files = ImageFiles.find(images, skipped)
        for indices, batch in files.batches(shield.prepare, skipped):
            names, found = [files.entries[index].name for index in indices], shield.explain(batch)
            listing.add(names, found)
            if report:
                findings.add(names, batch, found)
    for line in listing.totals():
        note(line)
    if shield.watching:
        note("This shield only watches, so every label above is the victim's own.")
    if report and listing.counts:
        from cleann_backend.report.page import render

        write_output(report, render(findings, target, skipped.lines, class_names, shield.identity))
        note(f"Wrote {report}")
    skipped.fail_if_any()
