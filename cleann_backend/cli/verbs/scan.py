"""`cleann scan`: a verdict for each image."""

from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import AsJson, ImagePaths, TargetName
from cleann_backend.cli.support.console import Skipped, note
from cleann_backend.cli.support.outputs import check_output, write_output


def scan(
    target: TargetName,
    images: ImagePaths,
    as_json: AsJson = False,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write a page with pictures.")
    ] = None,
) -> None:
    """Give each image a verdict, a label and a score."""
    from cleann_backend.cli.support.targets import open_target
    from cleann_backend.images.files import ImageFiles
    from cleann_backend.report.findings import Findings, prediction_of
    from cleann_backend.report.listing import Listing

    if report:
        check_output(report, ".html")
    skipped, listing = Skipped(), Listing(as_json)
    with open_target(target) as shield:
        findings = Findings(shield.painter)
        run = shield.explain if report else shield.predict
        files = ImageFiles.find(images, skipped)
        for indices, batch in files.batches(shield.prepare, skipped):
            names, result = [files.entries[index].name for index in indices], run(batch)
            listing.add(names, prediction_of(result))
            if report:
                findings.add(names, batch, result)
    note(listing.totals())
    if report and listing.counts:
        from cleann_backend.report.page import render

        write_output(report, render(findings, target, skipped.lines))
        note(f"Wrote {report}")
    skipped.fail_if_any()
