"""--table: a row for each input, frame and label of a batch. It is made from the summaries, however they came about."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from saf_cli.io.exports.spreadsheet import write_tables
from saf_cli.jobs.outcome import Outcome
from saf_cli.measure.populations import statistics_table
from saf_cli.measure.tables import label_table

LABEL_HEADINGS = ("input,label,name,pixels,share,area,unit",)


def write_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    tables, several = [], any(outcome.summary["frames"] > 1 for outcome in outcomes)
    for outcome in outcomes:
        summary, count = outcome.summary, outcome.summary["clusters"]
        for index, frame in enumerate(summary["areas"]):
            names = summary["names"] or [""] * count
            pixels, areas = (frame[key] or [np.nan] * count for key in ("pixels", "area"))  # labels beyond counting
            table = label_table(summary["ids"], names, pixels, areas, frame["unit"])
            table |= {"frame": np.full(count, index + 1)} if several else {}
            table["doubt"] = np.full(count, summary["doubt"] or "", object)
            if "object_statistics" in summary:
                table |= statistics_table(summary["object_statistics"][index], count)
            tables.append({"input": np.full(count, str(outcome.path), object), **table})
    write_tables(path, tables)
