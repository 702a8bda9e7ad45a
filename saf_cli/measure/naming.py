"""Which labels a user means by ids and names."""

import csv
import unicodedata
from collections.abc import Iterable

from saf_cli.errors import OptionError
from saf_cli.legend import Legend


def labels_named(given: str | Iterable[str | int], legend: Legend, count: int) -> tuple[int, ...]:
    """The labels, from 1, that --objects-of names among `count`. Text has commas, which quotes protect.

    An id goes before a name that looks like one, and a name means every label that has it. `all` means every label,
    unless it is a name.
    """
    if isinstance(given, str):
        given = next(csv.reader([" ".join(given.split())], skipinitialspace=True), [])
    words = [unicodedata.normalize("NFC", str(word).strip()) for word in given]
    ids, names = [str(id_) for id_ in legend.all_ids(count)], legend.all_names(count)
    known = ", ".join(f"{id_} ({name})" if name else id_ for id_, name in zip(ids, names, strict=True))
    if not words or not all(words):
        raise OptionError(f"--objects-of lacks a label; list ids or names with commas between them, from {known}")
    labels = set[int]()
    for word in words:
        for spellings, wanted in ((ids, word), (names, word), ([name.casefold() for name in names], word.casefold())):
            if wanted in spellings:
                labels |= {label for label, own in enumerate(spellings, 1) if own == wanted}
                break
        else:
            if word.casefold() != "all":
                raise OptionError(f"--objects-of names {word!r}, which is no label; choose from {known}, or all")
            labels |= set(range(1, count + 1))
    return tuple(sorted(labels))
