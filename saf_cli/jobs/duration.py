"""Telling the user what a run is doing, and at its start whether it will take long."""

import contextlib
import logging
from collections.abc import Sequence
from pathlib import Path

from saf_cli.compiled.layout import LANES
from saf_cli.compiled.threads import available_cores
from saf_cli.errors import SafError
from saf_cli.features.sampling import spread_indices
from saf_cli.jobs.request import Request
from saf_cli.jobs.scene import open_scene
from saf_cli.notices import LONG_SECONDS, long_run_notice
from saf_cli.options import Options

_HEADERS = 8  # inputs that stand for a batch
# Rough costs on one core of a 2 GHz server, in seconds: for each input, and for each pixel.
_START, _PIXEL, _LABEL, _CHANNEL, _TEXTURE, _PATCH, _ROW_STEP = 0.5, 2e-7, 4e-8, 3e-8, 8e-6, 1e-6, 2e-7
_CUES = 1.5e-6
_AUTOMATIC_STEPS, _FLOW_TIME = 50, 80


def announce_stage(subject: Path | str, stage: str) -> None:
    """For a progress bar."""
    logging.getLogger("saf_cli").debug("%s: %s", subject, stage, extra={"stage": True})


def seconds_per_pixel(options: Options, channels: int, guided: bool = False) -> float:
    """On one core."""
    seconds = _PIXEL + _CHANNEL * channels + _TEXTURE * (options.features == "texture") + _CUES * guided
    if options.features == "patches":
        return seconds + _PATCH * options.c
    if options.planar:
        return seconds + _LABEL * options.c
    steps = min(_AUTOMATIC_STEPS if options.step == "auto" else _FLOW_TIME / options.step, options.max_steps)
    return seconds + _ROW_STEP * steps * -(-options.c // LANES)


def announce_duration(paths: Sequence[Path], request: Request) -> None:
    """Say so if these inputs will take long, judging by the headers of a few."""
    seconds, guided = [], bool(request.strokes or (request.model and request.model.trust))
    for index in spread_indices(len(paths), _HEADERS):
        with contextlib.suppress(SafError, OSError), open_scene(paths[index], request.reading) as scene:
            seconds.append(_START + scene.pixels * seconds_per_pixel(request.options, scene.source.channels, guided))
    cores = min(request.threads or available_cores(), available_cores())
    if seconds and (total := sum(seconds) / len(seconds) * len(paths) / cores) > LONG_SECONDS:
        logging.getLogger("saf_cli").info(long_run_notice(total), extra={"long": True})
