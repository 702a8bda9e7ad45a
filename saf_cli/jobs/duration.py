"""Telling the user what a run is doing, and at its start whether it will take long."""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path

from saf_cli.compiled.threads import available_cores
from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import open_scene
from saf_cli.notices import LONG_SECONDS, long_run_notice

_HEADERS = 8  # inputs that stand for a batch
_START = 0.5  # seconds for each input


def announce_stage(subject: Path | str, stage: str) -> None:
    """For a progress bar."""
    logging.getLogger("saf_cli").debug("%s: %s", subject, stage, extra={"stage": True})


def announce_duration(paths: Sequence[Path], request: Request) -> None:
    """Say so if these inputs will take long, judging by the headers of a few."""
    seconds = []
    for index in spread_indices(len(paths), _HEADERS):
        with contextlib.suppress(SafError, OSError), open_scene(paths[index], request.reading) as scene:
            seconds.append(_START + scene.pixels * request.cost(scene).seconds)
    cores = min(request.threads or available_cores(), available_cores())
    if seconds and (total := sum(seconds) / len(seconds) * len(paths) / cores) > LONG_SECONDS:
        logging.getLogger("saf_cli").info(long_run_notice(total), extra={"long": True})
