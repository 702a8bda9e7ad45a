"""Telling saf's own results from other files, and what their summaries say of them."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from saf_cli.io.listing import is_result
from saf_cli.io.write import made_by_saf
from saf_cli.jobs.results.names import read_summary


@dataclass(frozen=True)
class Result:
    """The file NAME.KIND.suffix. From the summary: the `labels` beside it, the places where its input may lie, and
    the names and colours of the ids."""

    name: str
    kind: str
    labels: Path | None = None
    inputs: frozenset[Path] = frozenset()
    names: dict[int, str] = field(default_factory=dict)
    colours: dict[int, str] = field(default_factory=dict)


def as_result(path: Path) -> Result | None:
    """None unless saf made the file. One that was renamed is taken for labels."""
    if not (made_by_saf(path) or is_result(path)):
        return None
    stem = Path(path.name.removesuffix(".gz")).stem
    name, _, kind = stem.rpartition(".")
    if not name:
        return Result(stem, "labels")
    summary = read_summary(path.with_name(f"{name}.json"))
    if not summary or path.name not in summary["outputs"].values():
        beside = sorted(other for other in path.parent.glob("*.labels.*") if other.name.startswith(f"{name}.labels."))
        return Result(name, kind, next(filter(made_by_saf, beside), None))
    try:
        labels, places = path.with_name(summary["outputs"]["labels"]), summary["provenance"]
        return Result(
            name,
            kind,
            labels if labels.exists() else None,
            frozenset(Path(os.path.realpath(path.parent / places[key])) for key in ("path", "relative")),
            dict(zip(summary["ids"], map(str, summary["names"] or ()), strict=False)),
            dict(zip(summary["ids"], map(str, summary["colours"]), strict=False)),
        )
    except (KeyError, TypeError, ValueError):  # it is an older release's, or was edited
        return Result(name, kind)
