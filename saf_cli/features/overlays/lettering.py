"""Lines of lettering: thin strokes of one ink that stand on one baseline, and stand alone."""

import itertools
from collections.abc import Iterator

import numpy as np

from saf_cli.features.overlays.planes import apart, grown
from saf_cli.picture import Box

RIM = 0.25  # of the image, within which bars and lettering lie
MARGIN = 2  # pixels around a bar or a line, for soft edges, outlines and shadows
_PURE = 0.12  # of the range of values, by which a caption's ink may be off after compression
_LOWEST = 5  # pixels, for a letter
_HIGHEST = 0.15  # of the image's shorter side
# Levels of opacity, and the tallest line at each. Strong ones suit a busy ground, and faint ones small letters.
_LEVELS = ((0.9, np.inf), (0.75, np.inf), (0.55, 30), (0.35, 16))


def find_captions(planes: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Lettering without a bar. Its ink must be pure, such as white or yellow, and be used only near the rim."""
    found, (height, width) = np.zeros_like(drawn), drawn.shape
    extremes = np.array([planes.min(axis=(1, 2)), planes.max(axis=(1, 2))])
    spread = np.ptp(extremes)
    steep = (apart(planes[:, :, :-2], planes[:, :, 2:]) > 0.3 * spread) & ~drawn[:, :-2]
    y, x = np.divmod(np.flatnonzero(steep[:-2] & steep[1:-1] & steep[2:]), width - 2)  # where a stem may end
    colours = planes[:, y + np.arange(3)[:, None], x]
    central = np.maximum(np.abs(y / height - 0.5), np.abs(x / width - 0.5)) < 0.5 - RIM
    for ink in map(np.array, itertools.product(*extremes.T)):
        own = apart(colours, ink).max(axis=0) <= _PURE * spread
        if np.count_nonzero(own) > 8 + 20 * np.count_nonzero(own & central) and np.bincount(y[own]).max() > 2:
            window = grown((slice(y[own].min(), y[own].max()), slice(x[own].min(), x[own].max())), max(width // 4, 40))
            for line in find_lines(planes, ink, window):
                found[line] |= np.count_nonzero(planes[:, *line] == ink[:, None, None]) > 2  # print has noise
    return found


def find_lines(planes: np.ndarray, ink: np.ndarray, window: Box, bar: Box | None = None) -> list[Box]:
    """The level lines in the window: those beside the `bar`, or else those of three letters or more."""
    from scipy import ndimage  # slow to start

    side, corner = min(planes.shape[1:]), np.repeat([part.start for part in window], 2)
    away, borders = apart(planes[:, *window], ink), np.repeat(planes.shape[1:], 2) * (0, 1, 0, 1) - corner
    # As it would be without thin strokes. Thick things are widened, or the caps of round ones would count as thin.
    ground = ndimage.grey_erosion(ndimage.grey_closing(away, max(side // 30, 7) | 1), max(side // 100, 5) | 1)
    opacity = (ground - away) / np.maximum(ground, 0.4 * np.median(ground))
    if bar:
        opacity[grown(_as_box(_as_edges(bar) - corner), 1)] = 0
    found, taken = [], np.zeros(away.shape, bool)
    for level, tallest in _LEVELS:
        strokes = opacity > level
        ids, _ = ndimage.label(strokes, np.ones((3, 3)))
        parts = enumerate(ndimage.find_objects(ids), 1)
        boxes = [box for number, box in parts if _is_glyph(ids[box] == number, opacity[box], side)]
        glyphs = np.array(list(map(_as_edges, boxes)), int).reshape(-1, 4)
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
                found.append(grown(_as_box(line + corner), MARGIN + height // 8))
    return found


def _labels(line: np.ndarray, bar: np.ndarray) -> bool:
    """Whether the line lies close above, below or beside the bar, which is too long for a stroke of its letters."""
    gaps, height = _gaps(line[None], bar)[0], line[1] - line[0]
    return bool(gaps.min() < 0 <= gaps.max() <= 1.5 * height + 4 and (bar[1::2] - bar[::2]).max() >= 0.8 * height)


def _is_glyph(strokes: np.ndarray, opacity: np.ndarray, side: int) -> bool:
    """A speck is none, nor is a round spot, or a thing that stays far from the ink."""
    short, long = sorted(strokes.shape)
    if long < _LOWEST - 1 or short > _HIGHEST * side + _LOWEST:
        return False
    convex = np.count_nonzero(np.diff(strokes, prepend=False, append=False)) == 2 * len(strokes)
    spot = long < 2 * short and strokes.mean() > (0.5 if convex else 0.7)
    return not spot and bool(opacity[strokes].max() > min(0.4 + long / 50, 0.88))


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
