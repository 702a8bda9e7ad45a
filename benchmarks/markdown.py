"""Results as Markdown."""

from collections.abc import Iterable, Sequence


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A headed table. Floats get three decimals."""
    cells = ([f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows)
    return f"\n### {title}\n\n" + "\n".join(
        f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *cells)
    )
