"""Overlays that begin at the border: bands along it, such as data bars and frames, and padding in the corners."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from saf_cli.features.overlays import CRISP, RIPPLE, apart, bounds
from saf_cli.picture import Box

_DEEPEST = 0.45  # of the image, for a band
_THIN = 0.12  # of the image; a deeper band must be black or white, or bear lettering
_SAME = 0.02  # of the range of values
_LEAST_PADDED = 96  # pixels; in a smaller image, any smooth outline looks ruled
_CONTEXT = 8  # rows beyond a band


def within_bands(planes: np.ndarray, low: float, high: float) -> Box:
    """What the bands leave over. `low` and `high` are the image's black and white."""
    top, left, bottom, right = (_band(np.rot90(planes, -turns, (1, 2)), low, high) for turns in range(4))
    return slice(top, planes.shape[1] - bottom), slice(left, planes.shape[2] - right)


def _band(planes: np.ndarray, low: float, high: float) -> int:
    """How many of the first rows are a band: free of noise, and ended by a crisp line of one colour."""
    height, stride, same = planes.shape[1], max(planes.shape[2] // 64, 1), _SAME * (high - low)
    rows = np.ascontiguousarray(planes[:, : int(_DEEPEST * height) + _CONTEXT, :-1:stride])
    middle, most = rows.shape[2] // 2, rows.shape[2] * 4 // 5
    inks = np.sort(rows[:, :-_CONTEXT])[..., middle]
    # For each row: how far its own pixels lie from its colour, and those 1, 2 and 5 rows on.
    own, first, near, far = (np.sort(apart(rows[:, skip : skip - _CONTEXT], inks)) for skip in (0, 1, 2, 5))
    first, near, far = first[:, middle], near[:, middle], far[:, middle]
    ends = (own[:, most] < RIPPLE * near) & (first > RIPPLE * near) & (near >= CRISP * far)
    for row in np.flatnonzero(ends)[::-1].tolist():
        depth, beyond = row + 1, slice(row + 2, row + _CONTEXT)
        noise = apart(rows[:, : beyond.stop], planes[:, : beyond.stop, 1::stride])
        grain = np.median(noise[beyond].mean(axis=1))
        if np.median(noise[:depth]) > 0.4 * grain:
            continue
        ink = np.median(rows[:, :depth], axis=(1, 2))
        away = apart(planes[:, : height * 2 // 3, ::stride], ink)
        # The ground of a page, or one of several stripes, goes on beyond its edge.
        common = np.mean(away[depth:] <= 3 * own[:depth, most].min()) > 0.4
        if common or not np.median(away[beyond], axis=1).all() or not away[depth:].any(axis=1).all():
            continue
        marks = apart(rows[:, :depth, 8:-8], inks[:, :depth]) > 0.3 * (high - low)
        lettered = depth > _CONTEXT and marks[:-4].mean() > 0.002
        sudden = first[row] >= CRISP * far[row] or near[row] >= 0.95 * far[row]
        sharp = sudden and np.median(away[row]) < 0.1 * near[row]  # and this row is not itself part of a blur
        extreme = ink.max() <= low + same or ink.min() >= high - same
        # Compression brings noise into the last rows. A class that is half clipped has some in all.
        outer = noise[: max(depth - _CONTEXT, 0)]
        plain = not outer.size or np.quantile(outer, 0.6) <= 0.25 * grain
        even = not outer.size or np.median(away[:depth]) <= same
        if even and (lettered or (plain and sharp and (extreme or depth <= _THIN * height))):
            return depth + int(first[row] < CRISP * near[row])
    return 0


def find_padding(planes: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """An area of one colour that reaches in from the corners, up to a crisp edge that is straight or round."""
    if min(drawn.shape) < _LEAST_PADDED:
        return np.zeros_like(drawn)
    corners = planes[:, [0, 0, -1, -1], [0, -1, 0, -1]]
    ink = min(corners.T, key=lambda corner: np.sort(apart(corners, corner))[1:3].sum())
    typical = np.quantile(apart(planes[:, ::8, ::8], ink), 0.65)  # beyond the share that padding may have
    border = np.hstack([planes[:, [0, -1]].reshape(len(ink), -1), planes[:, :, [0, -1]].reshape(len(ink), -1)])
    cornered = np.count_nonzero(apart(corners, ink) <= 0.1 * typical) > 1
    if not cornered or np.mean(apart(border, ink) <= _SAME * typical) < 0.1 or not typical:
        return np.zeros_like(drawn)
    away = apart(planes, ink) * ~drawn
    for tolerance in (0, 0.4 * RIPPLE * typical, 1.5 * RIPPLE * typical):  # the latter for compression
        area = np.zeros_like(drawn)
        edges = [_reach_in(away, area, tolerance, turns) for turns in range(4)]
        y, x, ruled, near, far = np.hstack(edges)
        if len(y) < min(away.shape) / 2 or area.all() or np.median(near) < CRISP * np.median(far):
            continue
        outline = np.count_nonzero(np.diff(area, axis=0)) + np.count_nonzero(np.diff(area, axis=1))
        spans = np.divide(area[bounds(~area)].shape, area.shape)
        outside = _field_stop(y, x, spans, area.shape)
        shaped = outside is not None or (spans.min() > 0.96 and ruled.mean() > 0.8)
        flat = np.mean(away[area] <= _SAME / 2 * typical) > 0.4
        # A clipped ground also shows between the objects, and most of its outline is not among the points.
        if shaped and flat and np.mean(away[~area] == 0) < 0.2 and len(y) > 0.3 * outline:
            return area if outside is None else area & outside
    return np.zeros_like(drawn)


def _reach_in(away: np.ndarray, area: np.ndarray, tolerance: float, turns: int) -> np.ndarray:
    """Add to `area` the ink that reaches in from one side. Returns a column for each point of its edge: y, x, whether
    the edge is straight there, and the distance from the ink 2 and 6 pixels beyond it."""
    view = np.rot90(away, turns)
    (height, width), beyond = view.shape, view > tolerance
    depth, reach = np.where(beyond.any(axis=1), beyond.argmax(axis=1), width), max(height // 10, 14)
    if tolerance:  # ripples end some rows early
        depth = np.sort(sliding_window_view(np.pad(depth, 4, "edge"), 9))[:, 4]
    windows = sliding_window_view(np.pad(depth, reach, "edge"), 2 * reach + 1)
    smooth = np.minimum(depth, np.median(windows, axis=1) + 1)  # without the pores that touch the padding
    np.rot90(area, turns)[:] |= np.arange(width) < np.where(smooth > 0, smooth + 1 + (tolerance > 0), 0)[:, None]
    bent = np.quantile(np.abs(windows - np.linspace(windows[:, 0], windows[:, -1], 2 * reach + 1).T), 0.8, axis=1)
    ruled = np.convolve((bent <= 1) & (windows.min(axis=1) > 0), np.ones(2 * reach + 1))[reach:-reach] > 0
    rows = np.flatnonzero((depth > 0) & (depth < width - 6) & (np.abs(np.gradient(depth)) <= 1))
    places = np.broadcast_arrays(*np.indices(away.shape, sparse=True))
    y, x = (np.rot90(axis, turns)[rows, depth[rows]] for axis in places)
    return np.array([y, x, ruled[rows], view[rows, depth[rows] + 1], view[rows, depth[rows] + 5]])


def _field_stop(y: np.ndarray, x: np.ndarray, spans: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """What lies outside the curve through the points, if that is a circle that nearly spans the image, or an ellipse
    that spans it."""
    terms, kept = np.column_stack([y * y, y, x, np.ones_like(x)]), np.ones(len(x), bool)
    for _ in range(3):  # each fit leaves out the points that were farthest off
        weights = np.linalg.lstsq(terms[kept], -(x * x)[kept], rcond=None)[0]
        off = np.abs(terms @ weights + x * x) / np.hypot(2 * weights[0] * y + weights[1], 2 * x + weights[2])
        kept = ~(off > np.quantile(off, 0.8))
    fills = spans.min() > 0.98 or (spans.max() > 0.85 and abs(weights[0] - 1) < 0.03)
    if not (fills and weights[0] > 0 and np.mean(off < 1.2) > 0.75):
        return None
    rows, columns = np.indices(shape, sparse=True)
    margin = 3 * np.hypot(2 * weights[0] * y + weights[1], 2 * x + weights[2]).mean()  # 3 pixels, for soft edges
    return columns * (columns + weights[2]) > -(rows * (weights[0] * rows + weights[1]) + weights[3]) - margin
