"""What covers a whole batch: its tables, its contact sheets and its closing line. All come from the summaries."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from saf_cli.compiled.threads import parallel_map, using_threads
from saf_cli.files.replacement import Record, remove_abandoned, replace_changed, work_folder
from saf_cli.io.write import made_by_saf, write_png
from saf_cli.jobs.inputs import Outcome
from saf_cli.jobs.request import Request
from saf_cli.jobs.results.batch_tables import write_batch_tables
from saf_cli.legend import Legend
from saf_cli.messages import note, warn
from saf_cli.render.contact_sheet import SIDE, Card, batch_sheet
from saf_cli.render.text import Key

# What the table and the contact sheets need of a summary. The rest may be large, and is not kept.
_KEPT = {"frames", "clusters", "ids", "names", "colours", "sizes", "areas", "object_statistics", "shape", "preview"}
_KEPT |= {"fit", "doubt", "doubt_score", "expected_accuracy", "outputs", "fields", "size_quantiles"}
_MOST_NAMED = 3  # one or two more drawings often mend the rest
_PER_SHEET, _MOST_SHEETS = 48, 4


def reported(outcomes: Iterable[Outcome], request: Request, alike: bool, order: Iterable[Path]) -> Iterator[Outcome]:
    """Pass the outcomes on, and then write what covers them all, with the inputs in this `order`.

    `alike` says that a label means the same in each input.
    """
    kept, places = [], {path: place for place, path in enumerate(order)}
    for outcome in outcomes:
        kept.append(replace(outcome, summary={key: outcome.summary[key] for key in _KEPT & outcome.summary.keys()}))
        yield outcome
    with using_threads(request.threads):
        _report(sorted(kept, key=lambda outcome: places.get(outcome.path, -1)), request, alike)


def _report(outcomes: Sequence[Outcome], request: Request, alike: bool) -> None:
    done = [outcome for outcome in outcomes if not outcome.error]
    if (table := request.outputs.table or request.outputs.object_table) and done:
        write_batch_tables(request.outputs, done)
        if len(done) > 1 and not alike:
            warn(
                f"each input found its own labels, so in {table} a label may mean another class from one to "
                "the next; add --names or --save-model to learn one set for all"
            )
    if len(outcomes) > 1 and (doubted := [one for one in _gravest_first(done) if one.summary["doubt"]]):
        note(f"{len(doubted):,} in doubt: {_advice(doubted, request)}", "closing")
    if len(outcomes) > 1 and done and (sheets := _write_contact_sheets(request.outputs.folder, outcomes)):
        note(f"look at {sheets[0]}", "closing")


def _advice(doubted: Sequence[Outcome], request: Request) -> str:
    """Strokes mend a poor fit, which has a score. They cannot mend a blank image, nor steer a palette or patches."""
    model, advice = request.classes.model, "check first"
    steered = model.reference if model else request.plan.needs_reference or request.reading.scribbles
    if "--features pretrained" in doubted[0].summary["doubt"]:
        advice = "try --features pretrained, and check first"
    elif steered and (poor := [one for one in doubted if one.summary["doubt_score"]]):
        advice, doubted = "draw next on", poor
    return f"{advice} {', '.join(str(one.path) for one in doubted[:_MOST_NAMED])}"


def _gravest_first(done: Iterable[Outcome]) -> list[Outcome]:
    """Those in doubt, and then the others by their fit."""
    return sorted(
        done, key=lambda one: (-(one.summary["doubt_score"] or bool(one.summary["doubt"])), one.summary["fit"] or 0)
    )


def _write_contact_sheets(folder: Path, outcomes: Sequence[Outcome]) -> list[Path]:
    """Failed inputs come first. Of a large batch, only the worst are shown."""
    done = _gravest_first(outcome for outcome in outcomes if not outcome.error)
    shown = [*(outcome for outcome in outcomes if outcome.error)][: _PER_SHEET // 2] + done
    moves, stale, sheets = {}, [], []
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
            sheets.append((staging / path.name, title, part))
            moves[staging / path.name] = path
        parallel_map(lambda sheet: _write_sheet(*sheet), sheets)
        replace_changed(dict(reversed(moves.items())), stale)  # the record goes by the one that arrives last
    return list(moves.values())


def _write_sheet(path: Path, title: str, outcomes: Sequence[Outcome]) -> None:
    write_png(path, batch_sheet(title, list(map(_card, outcomes))))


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
