"""The distribution of the objects' sizes, as a histogram for each label. Pillow draws it, since Matplotlib would take
longer than labelling a small image."""

import math
from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw

from saf_cli.measure.populations import PERCENTILES, Population
from saf_cli.render.text import FRAME, INK, Key, font, grid, shortened

_WIDTH, _HEIGHT = 640, 250  # of one label's chart
_LEFT, _RIGHT, _TOP, _BOTTOM = 56, 612, 52, 200
_MOST_CHARTS = 8
_SHOWN_RANK = 99  # the axis reaches this percentile, so that one clump does not squeeze the rest


def size_chart(found: Mapping[int, Population], key: Key, unit: str) -> np.ndarray:
    """Of many labels, those with the most objects are shown. Those without a whole object come last."""
    ranked = sorted(found, key=lambda label: -len(found[label].diameters))
    labels = sorted(label for label in ranked[:_MOST_CHARTS] if len(found[label].diameters)) or ranked[:1]
    charts = [_chart(found[at], key.titles[at - 1], tuple(key.colours[at - 1].tolist()), unit) for at in labels]
    return np.asarray(grid(charts or [Image.new("RGB", (_WIDTH, _HEIGHT), "white")]))


def _chart(population: Population, title: str, colour: tuple[int, ...], unit: str) -> Image.Image:
    chart = Image.new("RGB", (_WIDTH, _HEIGHT), "white")
    draw = ImageDraw.Draw(chart)
    heading = (
        f"{shortened(title, _WIDTH / 2, 13)}: {len(population.diameters):,} whole of {population.objects:,} objects"
    )
    draw.text((_LEFT, 8), heading, INK, font(13, heading))
    if (largest := population.percentile(_SHOWN_RANK)) is None:
        return chart
    sizes = _ticks(largest, 8)
    # Bins divide the ticks' intervals evenly, and are finer with more objects. The last takes all that lie beyond.
    bins = (len(sizes) - 1) * next(n for n in (10, 5, 4, 2) if n == 2 or 10 * n**2 <= len(population.diameters))
    shown = population.diameters.clip(max=sizes[-1])
    amounts, edges = np.histogram(shown, bins, (0, sizes[-1]), weights=population.weights)
    percents = 100 * amounts / amounts.sum()
    shares = _ticks(percents.max(), 4)

    def x(size: float) -> int:
        return round(_LEFT + (_RIGHT - _LEFT) * size / sizes[-1])

    def y(percent: float) -> int:
        return round(_BOTTOM - (_BOTTOM - _TOP) * percent / shares[-1])

    for share in shares:
        draw.line((_LEFT, y(share), _RIGHT, y(share)), FRAME if share else INK)
        draw.text((_LEFT - 6, y(share)), f"{share:g}%", INK, font(), "rm")
    for size in sizes:
        draw.line((x(size), _BOTTOM, x(size), _BOTTOM + 4), INK)
        draw.text((x(size), _BOTTOM + 6), f"{size:g}", INK, font(), "ma")
    for at in np.flatnonzero(percents):
        draw.rectangle((x(edges[at]), y(percents[at]), x(edges[at + 1]), _BOTTOM), colour, INK)
    marks = {rank: population.percentile(rank) or 0 for rank in PERCENTILES}
    for size in marks.values():
        for top in range(_TOP - 4, _BOTTOM, 8):
            draw.line((x(size), top, x(size), top + 4), INK)
    draw.text((_LEFT, 27), "    ".join(f"D{rank} {size:.4g} {unit}" for rank, size in marks.items()), INK, font())
    beyond = np.count_nonzero(population.diameters > sizes[-1])
    caption = f"Equivalent diameter, {unit}"
    if beyond:
        caption += f"  (the last bar includes {beyond:,} larger)"
    draw.text(((_LEFT + _RIGHT) // 2, _BOTTOM + 24), caption, INK, font(), "ma")
    return chart


def _ticks(largest: float, most: int) -> list[float]:
    """Round numbers from 0 to at least `largest`, with at most so many intervals."""
    power = 10.0 ** math.floor(math.log10(largest / most))
    step = next(factor * power for factor in (1, 2, 5, 10, 20) if factor * power * most >= largest)
    return [step * number for number in range(math.ceil(largest / step) + 1)]
