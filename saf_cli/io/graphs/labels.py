"""The table of nodes and their labels."""

from collections.abc import Sequence

from saf_cli.io.exports.spreadsheet import text_cell


def labels_csv(names: Sequence[str], labels: Sequence[int]) -> str:
    """The columns `node,label`."""
    return "node,label\n" + "".join(f"{text_cell(name)},{label}\n" for name, label in zip(names, labels, strict=True))
