"""What stands for a label in a palette: its prototype's colour, or a piece of the image."""

import numpy as np

SIDE = 70  # pixels


def typical_pieces(image: np.ndarray, labels: np.ndarray, colours: np.ndarray, side: int = SIDE) -> list[np.ndarray]:
    """For each label, a square of the image that shows it well.

    That is the square with the most pixels of the label; among equals, the one nearest to the label's colour. A label
    that is not in this plane gets a square of that colour.
    """
    side = min(side, *labels.shape)
    step = max(side // 8, 1)
    span, pieces = side // step, []

    def window_sums(plane: np.ndarray) -> np.ndarray:
        sums = np.pad(plane[::step, ::step], ((1, 0), (1, 0))).cumsum(axis=0).cumsum(axis=1).astype(float)
        return sums[span:, span:] - sums[:-span, span:] - sums[span:, :-span] + sums[:-span, :-span]

    means = np.dstack([window_sums(plane) for plane in np.moveaxis(image, -1, 0)]) / span**2
    for label, colour in enumerate(colours, 1):
        inside = window_sums(labels == label)
        best = np.argwhere(inside == inside.max())
        corner = best[np.abs(means[*best.T] - colour).sum(axis=1).argmin()]
        top, left = np.minimum(corner * step, np.subtract(labels.shape, side)).tolist()
        piece = image[top : top + side, left : left + side]
        pieces.append(piece if inside.any() else np.broadcast_to(colour, piece.shape))
    return pieces


def value_lines(prototype: np.ndarray) -> list[str]:
    """A prototype's values as a few short lines of text. With many bands, only their range is given."""

    def number(value: float) -> str:
        return f"{value:.0f}" if 30 <= np.abs(prototype).max() < 1e6 else f"{value:.3g}"

    if len(prototype) > 8:
        return [f"{len(prototype)} bands", f"{number(prototype.min())} to {number(prototype.max())}"]
    numbers = list(map(number, prototype.tolist()))
    per_line = 3 if max(map(len, numbers)) <= 4 else 2
    return [", ".join(numbers[start : start + per_line]) for start in range(0, len(numbers), per_line)]
