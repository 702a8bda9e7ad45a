"""Results as Markdown. Floats get three decimals."""

from collections.abc import Iterable, Sequence


def _head(title: str, columns: Sequence[str]) -> str:
    return f"\n### {title}\n\n{_row(columns)}\n{_row(['---'] * len(columns))}"


def _row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(f'{cell:.3f}' if isinstance(cell, float) else str(cell) for cell in cells)} |"


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join([_head(title, columns), *map(_row, rows)])


def print_head(title: str, columns: Sequence[str]) -> None:
    """Begin a table whose rows are printed as they are measured."""
    print(_head(title, columns), flush=True)


def print_row(cells: Sequence[object]) -> None:
    print(_row(cells), flush=True)
