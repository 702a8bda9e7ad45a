"""The table of nodes and their labels."""

import csv
import io
import re
from collections.abc import Sequence

# What a spreadsheet would evaluate; a signed number is harmless. Names that already have apostrophes before such a
# start get one more, so that the escape can be undone.
_FORMULA = re.compile(r"(?![-+]\d+(\.\d+)?\Z)'*\s*[-+=@]")


def labels_csv(names: Sequence[str], labels: Sequence[int]) -> str:
    """The columns `node,label`. A name that would be a formula gets a leading apostrophe, which marks it as text."""
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    plain.writerow(["node", "label"])
    for name, label in zip(names, labels, strict=True):
        writer = quoted if re.search(r"[\r\t;]", name) else plain  # line ends and separators to other programs
        writer.writerow(["'" + name if _FORMULA.match(name) else name, label])
    return text.getvalue()
