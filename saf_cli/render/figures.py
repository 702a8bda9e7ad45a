"""Matplotlib figures as arrays, without a display, global state or a word on stderr."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from saf_cli.host import silencing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 100


@contextmanager
def new_figure(width: int, height: int) -> Iterator["Figure"]:
    """A white figure of that many pixels. Inside the block, text is plain and the user's matplotlibrc has no say."""
    # Matplotlib logs when its folder in the home is read-only, and when it builds its font cache.
    with silencing("matplotlib", message=r"Glyph \d+ .*missing from|Matplotlib currently does not support"):
        from matplotlib import style
        from matplotlib.figure import Figure

        with style.context(["default", {"text.parse_math": False}]):
            yield Figure((width / DPI, height / DPI), DPI)


def pixels(figure: "Figure") -> np.ndarray:
    """The figure as Y × X × 3 uint8. Call it inside `new_figure`."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(np.asarray(canvas.buffer_rgba())[..., :3])
