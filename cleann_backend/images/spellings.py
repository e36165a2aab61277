"""Finds the class that a folder's name means, among class names as people write them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

_SYNSET = r"n\d{8}"
_LED = re.compile(rf"\W*(?P<key>{_SYNSET}|\d{{1,9}})[\W_]+(?P<name>.+)")
_TRAILED = re.compile(r"(?P<name>.+?)[\s,;:=]+(?P<key>\d{1,9})\W*")
_SEPARATORS = re.compile(r"""[\s_\-\u2010-\u2015.,;:/\\'\u2019"()\[\]{}\ufeff]+""")
_ACCENTS = re.compile("[\u0300-\u036f]")


class Spellings:
    """A close spelling counts only where no closer one does: `Cardigan` is not `cardigan`."""

    def __init__(self, names: Sequence[str]) -> None:
        keys, bare = _without_keys(names)
        whole = [*enumerate(names), *enumerate(keys), *enumerate(bare)]
        synonyms = [[part.strip() for part in name.split(",")] for name in bare]
        first = [(number, parts[0]) for number, parts in enumerate(synonyms)]
        later = [(number, part) for number, parts in enumerate(synonyms) for part in parts[1:]]
        self._closest_first = [
            (form, _index(spellings, form))
            for form, spellings in [
                (_composed, whole),
                (_composed, first),
                (_folded, whole + first),
                (_folded, later),
            ]
        ]

    def classes(self, label: str) -> set[int]:
        """Those that `label` names. It may begin with the class's number, as `03_three` does."""
        for form, index in self._closest_first:
            if found := index.get(form(label)):
                return found
        if not (led := _LED.fullmatch(label)) or _LED.fullmatch(led["name"]):
            return set()
        return {number for number in self.classes(led["name"]) if _is_key(led["key"], number)}


def _without_keys(names: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
    """The key and the rest of each line, if all are like `0 zero` or `n01440764 tench`."""
    for pattern in _LED, _TRAILED:
        lines = [line for line in map(pattern.fullmatch, names) if line]
        if len(lines) == len(names) and all(_is_key(x["key"], n) for n, x in enumerate(lines)):
            return [line["key"] for line in lines], [line["name"] for line in lines]
    return (), names


def _is_key(key: str, number: int) -> bool:
    """People count from 0 or from 1. Any other number is a part of the name, as in `30 km`."""
    return not key.isdecimal() or int(key) - number in (0, 1)


def _index(spellings: Iterable[tuple[int, str]], form: Callable[[str], str]) -> dict[str, set[int]]:
    index = defaultdict(set)
    for number, spelling in spellings:
        if written := form(spelling):
            index[written].add(number)
    return index


def _composed(name: str) -> str:
    """macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


def _folded(name: str) -> str:
    """Without case, accents, separators or leading zeros. `1.5` stays apart from `15`."""
    plain = _ACCENTS.sub("", unicodedata.normalize("NFKD", name.casefold()))
    return _SEPARATORS.sub("", re.sub(r"(?<![\d.])0*(\d+)|(\d+)", r"<\1\2>", plain))
