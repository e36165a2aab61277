"""A scan's verdicts as lines of text or JSON, printed as they come."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from cleann_backend.report.results import Result, advice, class_title, results
from cleann_backend.report.text import counted, printable
from cleann_backend.shield import Explanation, Prediction
from cleann_backend.stages import Verdict

_HIGHEST = float(np.finfo(np.float32).max)
_HEADINGS = ("verdict", "label", "score", "reason", "victim", "witness", "file")
_WIDEST_CLASS = 24


class Listing:
    def __init__(
        self, as_json: bool, class_names: Sequence[str] = (), explain: bool = False
    ) -> None:
        """Without `explain`, JSON holds only what a server says too, so the two can be compared."""
        self._as_json, self._names, self._explain = as_json, class_names, explain
        titles = (class_title(label, class_names) for label in range(len(class_names)))
        self._width = min(max((len("witness"), *map(len, titles))), _WIDEST_CLASS)
        self.counts: Counter[Verdict] = Counter()
        self._reasons: Counter[str] = Counter()
        self._changed: Counter[bool | None] = Counter()

    def add(self, names: Sequence[str], found: Explanation | Prediction) -> None:
        rows = list(results(names, found))
        heading = [] if self.counts or self._as_json else [self._columns(*_HEADINGS)]
        lines = map(self._json_line if self._as_json else self._text_line, rows)
        print(*heading, *lines, sep="\n", flush=True)
        self.counts.update(row.verdict for row in rows)
        self._reasons.update(row.reason for row in rows if row.reason)
        self._changed.update(row.changed for row in rows if row.verdict != Verdict.CLEAN)

    def totals(self) -> Iterator[str]:
        each = ", ".join(f"{self.counts[verdict]:,} {verdict.name}" for verdict in Verdict)
        yield f"{counted(self.counts.total(), 'image')}: {each}"
        if self._changed and None not in self._changed:
            yield f"Flagged answers: {self._changed[True]:,} changed, {self._changed[False]:,} kept"
        for reason, count in self._reasons.most_common():
            yield f"{count:,} for {printable(reason)}: {advice(reason)}"

    def _json_line(self, row: Result) -> str:
        score = float(np.nan_to_num(np.float32(row.score), nan=_HIGHEST))  # JSON's are finite.
        line = {"file": row.name, "label": row.label, "verdict": row.verdict.name, "score": score}
        line |= {"reason": row.reason, "advice": row.reason and advice(row.reason)}
        line |= {"class": self._names[row.label] if self._names else None}
        if self._explain:
            line |= {"changed": row.changed, "victim": row.suspect, "witness": row.witness}
        return json.dumps(line)

    def _text_line(self, row: Result) -> str:
        kept = row.verdict != Verdict.CLEAN and row.changed is False
        return self._columns(
            row.verdict.name,
            self._class(row.label),
            f"{row.score:.2f}",
            printable(row.reason or "-"),
            "kept" if kept else self._class(row.suspect if row.changed else None),
            self._class(row.witness),
            printable(row.name),
        )

    def _class(self, label: int | None) -> str:
        if label is None:
            return "-"
        title = class_title(label, self._names)
        return title if len(title) <= self._width else title[: self._width - 3] + "..."

    def _columns(self, *cells: str) -> str:
        return "{:8}  {:{n}}  {:>8}  {:10}  {:{n}}  {:{n}}  {}".format(*cells, n=self._width)
