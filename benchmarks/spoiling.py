"""What real images have drawn on them or lying on them. Each function returns a spoilt copy and where it differs."""

from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Spoilt = tuple[np.ndarray, np.ndarray]


def _painted(image: np.ndarray, white: np.ndarray, black: np.ndarray | float = 0.0) -> Spoilt:
    """`white` and `black` are the paints' opacities in each slice. White lies on top."""
    low, high = (0, 255) if image.dtype == np.uint8 else (min(image.min(), 0), image.max())
    white, black = (np.broadcast_to(paint, image.shape[:-1])[..., None] for paint in (white, black))
    painted = (image * (1 - black) + low * black) * (1 - white) + high * white
    painted = painted if image.dtype.kind == "f" else painted.round()
    return painted.astype(image.dtype), (white + black)[..., 0] > 0


def _canvas(image: np.ndarray, draw: Callable[[ImageDraw.ImageDraw, int, int], object]) -> np.ndarray:
    height, width = image.shape[-3:-1]
    canvas = Image.new("L", (width, height))
    draw(ImageDraw.Draw(canvas), width, height)
    return np.asarray(canvas) / 255


def _text(image: np.ndarray, text: str, x: float, y: float) -> np.ndarray:
    font = ImageFont.load_default(max(image.shape[-3] // 24, 8))
    return _canvas(image, lambda pen, w, h: pen.text((x * w, y * h), text, 255, font, "ls"))


def _box(image: np.ndarray, left: float, top: float, right: float, bottom: float) -> np.ndarray:
    return _canvas(image, lambda pen, w, h: pen.rectangle((left * w, top * h, right * w, bottom * h), 255))


def scale_bar(image: np.ndarray) -> Spoilt:
    return _painted(image, np.maximum(_box(image, 0.75, 0.93, 0.95, 0.945), _text(image, "10 um", 0.77, 0.91)))


def caption(image: np.ndarray) -> Spoilt:
    """White letters on a black strip."""
    return _painted(image, _text(image, "15.0 kV  x2,000  WD 9.8 mm", 0.03, 0.98), _box(image, 0, 0.92, 1, 1))


def frame(image: np.ndarray) -> Spoilt:
    return _painted(image, 1 - _box(image, 0.02, 0.02, 0.98, 0.98))


def black_corners(image: np.ndarray) -> Spoilt:
    inside = _canvas(image, lambda pen, w, h: pen.ellipse((-0.05 * w, -0.05 * h, 1.05 * w, 1.05 * h), 255))
    return _painted(image, 0 * inside, 1 - inside)


def dust(image: np.ndarray) -> Spoilt:
    """Dark specks with noise of their own, all over the image."""
    rng = np.random.default_rng(0)

    def specks(pen: ImageDraw.ImageDraw, w: int, h: int) -> None:
        for x, y in rng.random((12, 2)) * (w, h):
            pen.circle((x, y), h / 100, 255)

    opacity = _canvas(image, specks)
    return _painted(image, 0 * opacity, opacity * rng.uniform(0.85, 1, opacity.shape))


SPOILERS = {"Scale bar": scale_bar, "Caption": caption, "Frame": frame, "Black corners": black_corners, "Dust": dust}
