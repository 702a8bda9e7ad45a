"""Several readings of an array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from saf_cli.api.arrays import as_picture, read_only
from saf_cli.api.running import request_for, request_to_learn
from saf_cli.compiled.threads import using_threads
from saf_cli.features.layouts import ChannelLayout
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.jobs.request import Classes
from saf_cli.jobs.run import plan_run, segment
from saf_cli.jobs.tiling.context import exclude_overlays
from saf_cli.limits import require_memory
from saf_cli.models.contract import Prediction
from saf_cli.models.pixels import suggestions
from saf_cli.models.pixels.counting import choose_count
from saf_cli.models.pixels.fitting import CachedFit, Fit
from saf_cli.models.pixels.plan import plan_for
from saf_cli.options import Options
from saf_cli.picture import Picture, require_valid


@dataclass(frozen=True)
class Suggestion:
    """A `title` for people, the `labels`, and the keywords (`options`) or the command's `flags` that give them.

    Examples
    --------
    >>> import saf_cli
    >>> saf_cli.suggest([[40, 40, 200, 200]] * 4, c=2)[0].flags
    ['--c', '2']
    """

    title: str
    labels: np.ndarray
    options: dict[str, Any]
    flags: list[str]


def suggest(
    image: ArrayLike,
    c: int | Literal["auto"] = "auto",
    *,
    names: Sequence[str] | None = None,
    mask: ArrayLike | None = None,
    channels_last: bool | None = None,
    spacing: Sequence[float] | None = None,
    channels: Sequence[int | str] | None = None,
    overlays: str | None = None,
    features: Literal["pretrained"] | None = None,
    network: str | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> list[Suggestion]:
    """Up to nine clearly different ways to divide an image or a volume, with the default first.

    Parameters
    ----------
    image, c, names, mask, channels_last, spacing, channels, overlays, threads, progress
        As for `segment`. Without `c` or `names`, the classes are counted.
    features, network
        With "pretrained", that network is tried too.

    Examples
    --------
    >>> import saf_cli
    >>> image = [[40, 40, 200, 200]] * 4
    >>> saf_cli.segment(image, **saf_cli.suggest(image, c=2)[0].options).labels[0].tolist()
    [1, 1, 2, 2]
    """
    with using_threads(threads):
        given = {"c": c, "channels": channels, "overlays": overlays, "features": features, "network": network}
        request = request_to_learn([as_picture(image, mask, channels_last, spacing)], given, names=names)
        asked, legend, counts = request.options, request.classes.legend, request.classes.counts
        with request.open(*request.reading.arrays) as scene:
            exclude_overlays(scene, asked)
            picture, whole = scene.read(0), request.with_classes(options=suggestions.plain(asked)).budget(scene).whole
        suggestions.check_count(asked.c)
        require_valid([picture])
        options, pixels = ChannelLayout.of(picture).resolve(asked), picture.mask.size
        cost = plan_for(suggestions.hungriest(options)).cost(picture.channels, len(picture.shape))
        require_memory(pixels * cost.bytes, f"{pixels:,} pixels", "use `saf suggest`, which shows the centre")
        if counts:
            options = replace(options, c=choose_count([picture], suggestions.plain(options)).chosen)
        run = CachedFit(picture) if whole else partial(_in_tiles, picture)
        readings = suggestions.suggest(lambda one, within: [run(one, within)], options, legend.names, progress)
    common = {name: asked[name] for name in ("channels", "overlays") if given[name] is not None}
    found = ((one.title, read_only(one.result(0)[1]), one.settings | common) for one in readings)
    return [Suggestion(title, labels, own, suggestions.as_flags(own)) for title, labels, own in found]


def _in_tiles(picture: Picture, options: Options, progress: Progress | None) -> Fit:
    """As `segment` labels a large picture. Its overlays are excluded already."""
    request = request_for([picture], Classes(replace(options, overlays="keep")))
    with request.open(*request.reading.arrays) as scene:
        result = segment(plan_run(scene, request), part_of(progress, 0, 1))
    return result.model, Prediction(result.mosaic.labels[0], result.mosaic.steps, result.mosaic.stop)
