"""Scale bars and lettering near the rim.

A bar, or the box that it lies in, is a ruled rectangle of one colour. A line of lettering has thin strokes of one ink
that stand on one baseline, and stand alone.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from saf_cli.compiled.threads import parallel_map
from saf_cli.features.filters import extremes
from saf_cli.features.overlays import CRISP, RIPPLE, apart, grown
from saf_cli.picture import Box

_SHORTEST = 16  # pixels
_MOST_EDGES = 12  # that are tried in each direction
_STRIDE = 4  # between the columns in which edges are looked for

_RIM = 0.25  # of the image, within which bars and lettering lie
_MARGIN = 2  # pixels around a bar or a line, for soft edges, outlines and shadows
_PURE = 0.12  # of the range of values, by which a caption's ink may be off after compression
_LOWEST = 5  # pixels, for a letter
_HIGHEST = 0.15  # of the image's shorter side
# Levels of opacity, and the tallest line at each. Strong ones suit a busy ground, and faint ones small letters.
_LEVELS = ((0.9, np.inf), (0.75, np.inf), (0.55, 30), (0.35, 16))


class _Rectangle(NamedTuple):
    """`step` is its contrast, and its pixels lie within `tolerance` of the ink. It is `certain` if it counts as drawn
    even without lettering."""

    box: Box
    ink: np.ndarray
    step: float
    tolerance: float
    certain: bool


def find_bars(planes: np.ndarray, spread: float) -> np.ndarray:
    """The bars with their ticks and lettering. `spread` is the range of the values."""
    drawn, side = np.zeros(planes.shape[1:], bool), min(planes.shape[1:])
    views = planes, planes.swapaxes(1, 2)
    edges = parallel_map(lambda view: list(_level_edges(view, spread)), views)
    for view, marked, own in zip(views, (drawn, drawn.T), edges, strict=True):
        for (y, x, ink, step), ripple in itertools.product(own, (0, RIPPLE)):
            if not (bar := _rectangle(view, y, x, ink, ripple * step, spread)) or marked[grown(bar.box, 1)].all():
                continue
            whole, lines = _with_ticks(view, bar), []
            window = grown(whole, max(side // 4, 40))
            if bar.certain or (view is planes and not _is_common(view, bar)):
                lines = _find_lines(view, bar.ink, window, bar.box)
            if bar.certain and view is not planes:  # an upright bar may have level lettering
                lines += [line[::-1] for line in _find_lines(planes, bar.ink, window[::-1], bar.box[::-1])]
            if lines or (bar.certain and not _is_class(view, bar)):
                for box in (grown(whole, _MARGIN), *lines):
                    marked[box] = True
    return drawn


def _level_edges(planes: np.ndarray, spread: float) -> Iterator[tuple[int, int, np.ndarray, float]]:
    """A pixel, the ink and the step of the clearest level edges near the rim that have one colour along them."""
    coarse = np.ascontiguousarray(planes[:, :, ::_STRIDE])
    across = np.pad(apart(coarse[:, 2:, 1:], coarse[:, :-2, 1:]), ((2, 2), (0, 0)))
    steps = np.maximum(across[2:], across[:-2])
    clear = steps - apart(coarse[:, :, 1:], coarse[:, :, :-1]) / (0.6 * RIPPLE)
    ends = np.diff(np.pad(clear > 0.05 * spread, ((0, 0), (1, 1))))
    y, x = np.divmod(np.flatnonzero(ends), ends.shape[1])
    y, start, stop = y[::2], x[::2], x[1::2]
    middle = (start + stop - 1) // 2
    outer = np.maximum(np.abs(y / len(steps) - 0.5), np.abs(middle / steps.shape[1] - 0.5)) > 0.5 - _RIM
    edges = np.flatnonzero(outer & (_STRIDE * (stop - start + 1) >= _SHORTEST))
    spans = np.column_stack([start + 1, stop])[edges] + clear.shape[1] * y[edges, None]
    scores = np.add.reduceat(np.append(clear, np.float32(0)), spans.ravel())[::2]
    for edge in edges[np.argsort(-scores, kind="stable")[:_MOST_EDGES]]:
        row, column = y[edge], _STRIDE * (middle[edge] + 1)
        inks = np.sort(planes[:, row, column - _STRIDE : column + _STRIDE + 1])
        yield row, column, inks[:, inks.shape[1] // 2], steps[row, middle[edge]]


def _run(where: np.ndarray, at: int) -> slice:
    """The stretch of true entries around this one."""
    entries = where.tobytes() + b"\0"
    return slice(entries.rfind(0, 0, at) + 1, entries.find(0, at + 1))


def _extent(planes: np.ndarray, y: int, x: int, ink: np.ndarray, tolerance: float) -> Box | None:
    """From the first to the last row that is full of the ink, among those that begin and end with it."""
    columns = _run(apart(planes[:, y], ink) <= 1.5 * tolerance, x)
    if (length := columns.stop - columns.start) < _SHORTEST:
        return None
    top = max(y - length - 1, 0)  # a bar is less thick than long
    inked = apart(planes[:, top : y + length + 2, columns], ink) <= tolerance
    full = np.count_nonzero(inked, axis=1) > 0.85 * length
    sides = _run(full | (inked[:, :3].any(axis=1) & inked[:, -3:].any(axis=1)), y - top)
    rows = top + sides.start + np.flatnonzero(full[sides])
    if not len(rows) or rows[-1] - rows[0] >= min(length, _RIM * planes.shape[1]):
        return None
    return slice(rows[0], rows[-1] + 1), columns


def _rectangle(
    planes: np.ndarray, y: int, x: int, ink: np.ndarray, tolerance: float, spread: float
) -> _Rectangle | None:
    """The one at this pixel, if it has less noise than its ground, and four sharp sides. It may have holes."""
    height, width = planes.shape[1:]
    if not (box := _extent(planes, y, x, ink, tolerance)):
        return None
    (rows, columns), body, out = box, apart(planes[:, *box], ink), np.array([0, 1, 4])
    # The rows 1, 2 and 5 pixels beyond each long side that is not the image's border.
    beyond = np.array([at for at in (rows.start - 1 - out, rows.stop + out) if 0 <= at[2] < height])
    ground, inked = apart(planes[:, beyond, columns], ink), body <= tolerance
    first, near, far = np.median(ground, axis=2).T
    step, (thickness, length) = float(near.max()), body.shape
    ends = [apart(planes[:, rows, at], ink).mean() for at in (columns.start - 2, columns.stop + 1) if 0 <= at < width]
    ragged = np.mean(ground[:, 0] <= np.minimum(0.5 * first[:, None], 2 * tolerance), axis=1)
    if ragged.min() > 0.25 or near.min() <= tolerance or min(ends, default=step) <= max(tolerance, 0.1 * near.min()):
        return None
    crisp = bool(np.mean(ground[:, 0] > 0.6 * ground[:, 1:].min(axis=1), axis=1).min() > 0.75)
    crisp &= bool((first >= CRISP * np.minimum(near, far)).all())
    # How far it is from its ink, as a share of the step; and how noisy, as a share of the ground's noise.
    rough, around = body[inked].mean() / step, np.abs(np.diff(ground[:, 2])).mean() + 0.01 * step
    noise = np.abs(np.diff(body))[inked[:, 1:] & inked[:, :-1]].mean() / around
    untouched = crisp and not tolerance and near.min() > (0.03 if thickness > 2 else 0.1) * spread
    # After compression or resizing, only a strong colour that the image hardly exceeds can be told from a real edge.
    sharp = crisp and length > 2 * _SHORTEST if thickness <= 2 else crisp or (near > CRISP * far).all()
    worn = sharp and rough < 0.08 and noise < 0.7 and step > 0.25 * spread
    if not (untouched or (worn and _is_extreme(planes, ink, 0.1 * step))):
        return None
    solid = length >= 4 * thickness and inked.mean(axis=1).min() > 0.85
    holed = thickness > 6 and 0.4 < inked.mean() < 0.995 and inked[[1, -2]].mean() > 0.95 and ragged.max() < 0.25
    certain = crisp and rough < 0.03 and noise < 0.3 and length > 20 and (solid or holed)
    return _Rectangle(box, ink, step, tolerance, bool(certain))


def _is_extreme(planes: np.ndarray, ink: np.ndarray, slack: float) -> bool:
    """Whether in some channel hardly a pixel lies beyond the ink."""
    others = planes[:, ::8, ::8].reshape(len(ink), -1) - ink[:, None]
    return bool(np.mean([others > slack, others < -slack], axis=2).min() < 0.005)


def _with_ticks(planes: np.ndarray, bar: _Rectangle) -> Box:
    """Ticks are short and thin strokes of the bar's ink that stand on it."""
    rows, columns = bar.box
    reach = max(min(planes.shape[1:]) // 25, 10)
    top = max(rows.start - reach, 0)
    inked = apart(planes[:, top : rows.stop + reach, columns], bar.ink) < 1.5 * RIPPLE * bar.step
    lengths = []
    for beyond in (inked[: rows.start - top][::-1], inked[rows.stop - top :]):
        standing = np.logical_and.accumulate(beyond).sum(axis=0)
        lengths.append(standing[standing < reach].max(initial=0) if np.mean(standing > 2) < 0.3 else 0)
    return slice(rows.start - lengths[0], rows.stop + lengths[1]), columns


def _is_common(planes: np.ndarray, bar: _Rectangle) -> bool:
    """Whether the middle of the image has much of the ink, as a printed page has."""
    middle = tuple(slice(int(_RIM * side), int((1 - _RIM) * side), 2) for side in planes.shape[1:])
    return bool(np.mean(apart(planes[:, *middle], bar.ink) < 0.05 * bar.step) > 0.02)


def _is_class(planes: np.ndarray, bar: _Rectangle) -> bool:
    """Whether areas away from the bar have its ink and as crisp an edge, as in a generated scene."""
    away = apart(planes, bar.ink)
    away[grown(bar.box, 10)] = np.nan
    flat = np.maximum(away[:, 1:], away[:, :-1]) <= RIPPLE * bar.tolerance
    flat = flat[:-3] & flat[1:-2] & flat[2:-1]
    crisp = np.count_nonzero(flat & (away[3:, 1:] > CRISP * bar.step))
    return bool(crisp > max(8, 0.3 * np.count_nonzero(flat & (away[3:, 1:] > bar.tolerance))))


def find_captions(planes: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Lettering without a bar. Its ink must be pure, such as white or yellow, and be used only near the rim."""
    found, (height, width) = np.zeros_like(drawn), drawn.shape
    ends = np.array([planes.min(axis=(1, 2)), planes.max(axis=(1, 2))])
    spread = np.ptp(ends)
    steep = (apart(planes[:, :, :-2], planes[:, :, 2:]) > 0.3 * spread) & ~drawn[:, :-2]
    y, x = np.divmod(np.flatnonzero(steep[:-2] & steep[1:-1] & steep[2:]), width - 2)  # where a stem may end
    colours = planes[:, y + np.arange(3)[:, None], x]
    central = np.maximum(np.abs(y / height - 0.5), np.abs(x / width - 0.5)) < 0.5 - _RIM
    for ink in map(np.array, itertools.product(*ends.T)):
        own = apart(colours, ink).max(axis=0) <= _PURE * spread
        if np.count_nonzero(own) > 8 + 20 * np.count_nonzero(own & central) and np.bincount(y[own]).max() > 2:
            window = grown((slice(y[own].min(), y[own].max()), slice(x[own].min(), x[own].max())), max(width // 4, 40))
            for line in _find_lines(planes, ink, window):
                found[line] |= np.count_nonzero(planes[:, *line] == ink[:, None, None]) > 2  # print has noise
    return found


def _find_lines(planes: np.ndarray, ink: np.ndarray, window: Box, bar: Box | None = None) -> list[Box]:
    """The level lines in the window: those beside the `bar`, or else those of three letters or more."""
    from scipy import ndimage  # slow to start

    side, corner = min(planes.shape[1:]), np.repeat([part.start for part in window], 2)
    away, borders = apart(planes[:, *window], ink), np.repeat(planes.shape[1:], 2) * (0, 1, 0, 1) - corner
    # As it would be without thin strokes. Thick things are widened, or the caps of round ones would count as thin.
    radius = max(side // 60, 3)
    ground = extremes(np.minimum, extremes(np.maximum, away, radius), radius + max(side // 200, 2))
    opacity = (ground - away) / np.maximum(ground, 0.4 * np.median(ground))
    if bar:
        opacity[grown(_as_box(_as_edges(bar) - corner), 1)] = 0
    found, taken = [], np.zeros(away.shape, bool)
    for level, tallest in _LEVELS:
        strokes = opacity > level
        glyphs = _glyphs(ndimage.label(strokes, np.ones((3, 3)))[0], opacity, side)
        # Objects that the border cuts stand on one line too.
        for line, count in _rows_of(glyphs[(glyphs != borders).all(axis=1)]):
            box, height = _as_box(line), line[1] - line[0]
            if height > min(tallest, _HIGHEST * side + _LOWEST):
                continue
            placed = (
                _labels(line + corner, _as_edges(bar)) if bar else count > 2 and height < _HIGHEST / 2 * side + _LOWEST
            )
            new = placed and np.quantile(opacity[box], 0.98) > min(0.5 + height / 40, 0.88)  # small letters are faint
            # Fainter strokes may lengthen a line that has been found.
            if (new or taken[box].any(axis=1).mean() > 0.75) and _stands_alone(strokes, box, height):
                taken[box] = True
                found.append(grown(_as_box(line + corner), _MARGIN + height // 8))
    return found


def _labels(line: np.ndarray, bar: np.ndarray) -> bool:
    """Whether the line lies close above, below or beside the bar, which is too long for a stroke of its letters."""
    gaps, height = _gaps(line[None], bar)[0], line[1] - line[0]
    return bool(gaps.min() < 0 <= gaps.max() <= 1.5 * height + 4 and (bar[1::2] - bar[::2]).max() >= 0.8 * height)


def _glyphs(ids: np.ndarray, opacity: np.ndarray, side: int) -> np.ndarray:
    """The edges of the parts that may be letters. A speck is none, nor is a round spot, or a thing far from the ink."""
    places = np.flatnonzero(ids.ravel() > 0)
    (y, x), part = np.divmod(places, ids.shape[1]), ids.take(places) - 1
    highest = np.full((5, part.max(initial=-1) + 1), -np.inf)
    for row, values in zip(highest, (-y, y + 1, -x, x + 1, opacity.take(places)), strict=True):
        np.maximum.at(row, part, values.astype(float))
    edges, strongest = np.abs(highest[:4]).astype(int), highest[4]
    height, width = edges[1::2] - edges[::2]
    short, long = np.minimum(height, width), np.maximum(height, width)
    convex = np.bincount(part, (x == 0) | (np.diff(places, prepend=-2) > 1)) == height  # one run in each row
    spot = (long < 2 * short) & (np.bincount(part) > np.where(convex, 0.5, 0.7) * height * width)
    sized = (long >= _LOWEST - 1) & (short <= _HIGHEST * side + _LOWEST)
    return edges.T[sized & ~spot & (strongest > np.minimum(0.4 + long / 50, 0.88))]


def _rows_of(glyphs: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """The box of each row of glyphs, and how many of these stand on its baseline."""
    glyphs = glyphs[np.argsort(glyphs[:, 0] - glyphs[:, 1], kind="stable")]
    while len(glyphs) and (height := glyphs[0, 1] - glyphs[0, 0]) >= _LOWEST:
        level = (np.abs(glyphs[:, :2] - glyphs[0, :2].mean()) <= height).all(axis=1)
        level &= _gaps(glyphs, glyphs[0])[:, 0] < 0
        joined, line = np.arange(len(glyphs)) == 0, glyphs[0]
        while (more := level & ~joined & (_gaps(glyphs, line)[:, 1] <= 1.2 * height)).any():
            joined |= more
            line = np.where([True, False, True, False], glyphs[joined].min(axis=0), glyphs[joined].max(axis=0))
        feet = glyphs[joined & (glyphs[:, 1] - glyphs[:, 0] >= height / 2), 1]
        count = (np.abs(feet[:, None] - feet) <= height // 12).sum(axis=1).max()
        if standing := count >= max(len(feet) / 2, 2):
            yield line, count
        glyphs = glyphs[~joined] if standing else glyphs[1:]


def _stands_alone(strokes: np.ndarray, line: Box, height: int) -> bool:
    """Whether the line's strokes are thin, and have few others around them, unlike a piece of a texture."""
    inside, around = strokes[line], strokes[grown(line, height)]
    others = (around.sum() - inside.sum()) / max(around.size - inside.size, 1)
    outline = np.count_nonzero(np.diff(inside, axis=0)) + np.count_nonzero(np.diff(inside, axis=1))
    return bool(inside.mean() > max(0.08, 5 * others) and 2 * inside.sum() < 0.27 * height * outline)


def _gaps(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Along Y and along X."""
    return np.maximum(boxes[:, ::2] - box[1::2], box[::2] - boxes[:, 1::2])


def _as_edges(box: Box) -> np.ndarray:
    """Top, bottom, left and right."""
    return np.array([box[0].start, box[0].stop, box[1].start, box[1].stop])


def _as_box(edges: np.ndarray) -> Box:
    return slice(*edges[:2]), slice(*edges[2:])
