"""The table and the contact sheets of a batch. They are made from the summaries on disk, however those came about."""

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from saf_cli.files.replacement import Record, remove_abandoned, replace_changed, work_folder
from saf_cli.io.spreadsheet import write_tables
from saf_cli.io.write import made_by_saf, write_png
from saf_cli.jobs.inputs import Outcome
from saf_cli.legend import Legend
from saf_cli.measure.populations import statistics_table
from saf_cli.measure.tables import Table, field_columns, label_table
from saf_cli.render.contact_sheet import SIDE, Card, batch_sheet
from saf_cli.render.text import Key

LABEL_HEADINGS = ("input,label,name,pixels,share,area,unit",)
_PER_SHEET, _MOST_SHEETS = 48, 4


def write_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    """--table: a row for each input, frame and label. It has every column that some input has."""
    tables = [table for _, _, table in label_tables(outcomes)]
    blanks = {key: "" if column.dtype == object else np.nan for table in tables for key, column in table.items()}
    write_tables(
        path, [{key: np.full(len(one["label"]), blank) for key, blank in blanks.items()} | one for one in tables]
    )


def label_tables(outcomes: Sequence[Outcome]) -> Iterator[tuple[int, int, Table]]:
    """The index of each outcome and of each of its frames, with the rows of its labels."""
    several = any(outcome.summary["frames"] > 1 for outcome in outcomes)
    for place, outcome in enumerate(outcomes):
        summary, count = outcome.summary, outcome.summary["clusters"]
        for index, frame in enumerate(summary["areas"]):
            names = summary["names"] or [""] * count
            pixels, areas = (frame[key] or [np.nan] * count for key in ("pixels", "area"))  # labels beyond counting
            table = label_table(summary["ids"], names, pixels, areas, frame["unit"])
            table |= {"frame": np.full(count, index + 1)} if several else {}
            table["doubt"] = np.full(count, summary["doubt"] or "", object)
            if "object_statistics" in summary:
                table |= statistics_table(summary["object_statistics"][index], count)
            table["expected_accuracy"] = np.full(count, summary.get("expected_accuracy") or np.nan)
            table = {"input": np.full(count, str(outcome.path), object), **table}
            yield place, index, table | field_columns(summary.get("fields", {}), table | {"frame": None}, count)


def gravest_first(done: Iterable[Outcome]) -> list[Outcome]:
    """Those in doubt, and then the others by their fit."""
    return sorted(
        done, key=lambda one: (-(one.summary["doubt_score"] or bool(one.summary["doubt"])), one.summary["fit"] or 0)
    )


def write_contact_sheets(folder: Path, outcomes: Sequence[Outcome]) -> list[Path]:
    """Failed inputs come first. Of a large batch, only the worst are shown."""
    done = gravest_first(outcome for outcome in outcomes if not outcome.error)
    shown = [*(outcome for outcome in outcomes if outcome.error)][: _PER_SHEET // 2] + done
    moves, stale = {}, []
    remove_abandoned(folder)
    record = Record(folder / "batch.contact-sheet.png")
    with work_folder(folder) as staging:
        for number in range(_MOST_SHEETS):
            path = folder / (f"batch.contact-sheet-{number + 1}.png" if number else "batch.contact-sheet.png")
            if os.path.lexists(path) and not (path.name in record.digests or made_by_saf(path)):
                continue
            if not (part := shown[number * _PER_SHEET :][:_PER_SHEET]):
                stale.append(path)
                continue
            title = f"{number * _PER_SHEET + 1}–{number * _PER_SHEET + len(part)} of {len(outcomes):,}, worst first"
            write_png(staging / path.name, batch_sheet(title, list(map(_card, part))))
            moves[staging / path.name] = path
        replace_changed(dict(reversed(moves.items())), stale)  # the record goes by the one that arrives last
    return list(moves.values())


def _card(outcome: Outcome) -> Card:
    if outcome.error or not outcome.written:
        return Card(str(outcome.path), "", alarm="failed")
    summary, fit = outcome.summary, outcome.summary["fit"]
    colours = tuple(tuple(bytes.fromhex(code[1:])) for code in summary["colours"])
    legend = Legend(tuple(summary["ids"]), tuple(summary["names"] or ()), colours)
    key = Key.of(legend, np.array(summary["sizes"])) if any(summary["sizes"] or ()) else None
    picture = _thumbnail(outcome.written.with_name(summary["outputs"]["overlay"]), summary)
    return Card(str(outcome.path), "" if fit is None else f"fit {fit:.2f}", picture, key, summary["doubt"] or "")


def _thumbnail(path: Path, summary: dict[str, Any]) -> Image.Image | None:
    """The overlay without its legend; None if another process has just replaced it."""
    height, width = (-(-length // summary["preview"]["step"]) for length in summary["shape"][-2:])
    size = max(round(SIDE * width / max(width, height)), 1), max(round(SIDE * height / max(width, height)), 1)
    try:
        with Image.open(path, formats=["PNG"]) as overlay:
            return overlay.resize(size, Image.Resampling.BOX, (0, 0, width, height)).convert("RGBA")
    except (OSError, ValueError):
        return None
