"""--table: a row for each input, frame and label of a batch. It is made from the summaries, however they came about."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from saf_cli.errors import OptionError
from saf_cli.files.replacement import replace_changed
from saf_cli.files.work_folder import work_folder
from saf_cli.io.exports.spreadsheet import write_csv
from saf_cli.jobs.outcome import Outcome
from saf_cli.jobs.results.table_place import check_table_place
from saf_cli.measure.tables import label_table

_HEADINGS = "input,label,name,pixels,share,area,unit"


def check_destination(path: Path, taken: Collection[Path | None]) -> None:
    """Refuse, before any work is done, a place that cannot be written to or that holds anything but such a table."""
    if path.resolve() in {other.resolve() for other in taken if other}:
        raise OptionError(f"{path} is given to another flag too; give --table the name of a new file")
    check_table_place(path, "saf", lambda line: line.removesuffix(",doubt").removesuffix(",frame") == _HEADINGS)


def write_table(path: Path, outcomes: Sequence[Outcome]) -> None:
    tables, several = [], any(outcome.summary["frames"] > 1 for outcome in outcomes)
    for outcome in outcomes:
        summary, count = outcome.summary, outcome.summary["clusters"]
        for number, frame in enumerate(summary["areas"], 1):
            names = summary["names"] or [""] * count
            table = label_table(summary["ids"], names, frame["pixels"], frame["area"], frame["unit"])
            tables.append({"input": np.full(count, str(outcome.path), object), **table})
            tables[-1] |= {"frame": np.full(count, number)} if several else {}
            tables[-1]["doubt"] = np.full(count, summary["doubt"] or "", object)
    with work_folder(path.parent) as folder:
        write_csv(folder / path.name, tables)
        replace_changed({folder / path.name: path})
