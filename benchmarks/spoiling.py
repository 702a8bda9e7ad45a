"""What real images have drawn on them or lying on them. Each function returns a spoilt copy and where it differs.

Images have their channels last. With a generator, an overlay's size, place, colours and style are random.

python -m benchmarks.spoiling
"""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import distance_transform_edt, gaussian_filter

from benchmarks.cases import load_cases, load_photos
from benchmarks.markdown import print_head, print_row
from saf_cli.features.overlays.places import find_overlays
from saf_cli.picture import Picture

Spoilt = tuple[np.ndarray, np.ndarray]
Random = np.random.Generator
WHITE, BLACK = (1, 1, 1), (0, 0, 0)
_COLOURS = ((1, 1, 0), (1, 0, 0), (0, 1, 0), (0, 1, 1))
_LENGTHS = ("10 um", "200 nm", "5 mm", "0.5 um", "100um", "1 cm")
_CAPTIONS = ("15.0 kV  x2,000  WD 9.8 mm", "t = 00:12:30", "Day 14, control", "SE2  Mag 350 X")


class _Sheet:
    """An image that is being painted on. Colours are shares of white in red, green and blue."""

    def __init__(self, image: np.ndarray) -> None:
        self.height, self.width, channels = image.shape[-3:]
        self._dtype, self._values = image.dtype, image.astype(float)
        self._black, self._white = (0, 255) if image.dtype == np.uint8 else (min(image.min(), 0), image.max())
        self._covered, self._coloured = np.zeros(image.shape[:-1], bool), channels == 3

    def opacity(self, draw: Callable[[ImageDraw.ImageDraw], object]) -> np.ndarray:
        canvas = Image.new("L", (self.width, self.height))
        draw(ImageDraw.Draw(canvas))
        return np.asarray(canvas) / 255

    def box(self, left: float, top: float, width: float, height: float) -> np.ndarray:
        left, top = int(left), int(top)
        return self.opacity(lambda pen: pen.rectangle((left, top, left + int(width) - 1, top + int(height) - 1), 255))

    def text(self, text: str, x: float, y: float, size: float, anchor: str, bold: int = 0) -> np.ndarray:
        font = ImageFont.load_default(int(size))
        return self.opacity(lambda pen: pen.text((x, y), text, 255, font, anchor, stroke_width=bold))

    def paint(self, opacity: np.ndarray, colour: tuple[float, ...]) -> "_Sheet":
        ink = self._black + (float(self._white) - self._black) * np.array(colour if self._coloured else max(colour))
        self._values += opacity[..., None] * (ink - self._values)
        self._covered |= opacity > 0
        return self

    def contrasting(self, where: np.ndarray) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Black and white, with the one first that can be read there."""
        bright = self._values[..., where > 0, :].mean() > (self._black + float(self._white)) / 2
        return (BLACK, WHITE) if bright else (WHITE, BLACK)

    def spoilt(self) -> Spoilt:
        return (self._values if self._dtype.kind == "f" else self._values.round()).astype(self._dtype), self._covered


def _lettered(sheet: _Sheet, marks: np.ndarray, rng: Random) -> Spoilt:
    """The marks as they are, or with an outline, a shadow or a box."""
    (ink, other), style = sheet.contrasting(marks), rng.integers(6)
    if style == 0:
        sheet.paint(1.0 * (distance_transform_edt(marks < 0.5) < 1.5), other)
    elif style == 1:
        sheet.paint(np.roll(marks, rng.integers(1, 3), (0, 1)), other)
    elif style == 2:
        (y, x), room = np.nonzero(marks), rng.integers(3, 9)
        sheet.paint(sheet.box(x.min() - room, y.min() - room, np.ptp(x) + 2 * room, np.ptp(y) + 2 * room), other)
    return sheet.paint(marks, _COLOURS[rng.integers(4)] if ink == WHITE and rng.random() < 0.3 else ink).spoilt()


def scale_bar(image: np.ndarray, rng: Random | None = None) -> Spoilt:
    sheet, rng = _Sheet(image), rng or np.random.default_rng(1)
    size, length = max(sheet.height * rng.uniform(0.025, 0.07), 11), max(sheet.width * rng.uniform(0.08, 0.3), 24)
    thickness = max(min(sheet.height * rng.uniform(0, 0.025), length / 5), 1)
    inset = rng.uniform(0.02, 0.07) * sheet.width + max(2 * size - length / 2, 0)
    left = rng.choice([inset, sheet.width - inset - length])
    inset = rng.uniform(0.01, 0.05) * sheet.height + 1.5 * size + thickness
    top = rng.choice([inset, sheet.height - inset], p=(0.2, 0.8))
    marks = sheet.box(left, top, length, thickness)
    if thickness < 4 and rng.random() < 0.6:
        for x in (left, int(left) + int(length) - int(thickness)):
            marks = np.maximum(marks, sheet.box(x, top - 4, thickness, thickness + 8))
    if rng.random() < 0.85:
        gap = rng.uniform(0.25, 0.6) * size
        y, anchor = (top - gap, "ms") if rng.random() < 0.6 else (top + thickness + gap, "mt")
        bold = int(size > 24 and rng.random() < 0.5)
        marks = np.maximum(marks, sheet.text(rng.choice(_LENGTHS), left + length / 2, y, size, anchor, bold))
    return _lettered(sheet, marks, rng)


def caption(image: np.ndarray, rng: Random | None = None) -> Spoilt:
    """Lettering with no bar."""
    sheet, rng = _Sheet(image), rng or np.random.default_rng(1)
    size = max(min(sheet.height, sheet.width) * rng.uniform(0.03, 0.06), 12)
    y = rng.choice([1.5 * size, sheet.height - size])
    return _lettered(sheet, sheet.text(rng.choice(_CAPTIONS), rng.uniform(0.5, 2) * size, y, size, "ls"), rng)


def data_bar(image: np.ndarray, rng: Random | None = None) -> Spoilt:
    """A strip along any side, with lettering, a bar and a logo."""
    rng = rng or np.random.default_rng(1)
    turns = rng.choice(4, p=(0.7, 0.1, 0.1, 0.1))
    sheet = _Sheet(np.rot90(image, turns, (-3, -2)))
    width, depth, grey = (
        sheet.width,
        max(int(sheet.height * rng.uniform(0.05, 0.2)), 14),
        rng.choice([0, 0, 1, rng.random()]),
    )
    top, ink = sheet.height - depth, WHITE if grey < 0.5 else BLACK
    sheet.paint(sheet.box(0, top, width, depth), (grey,) * 3)
    sheet.paint(sheet.text(_CAPTIONS[0], 4, top + depth / 2, max(min(depth / 2, width / 26), 9), "lm"), ink)
    sheet.paint(sheet.box(0.65 * width, top + depth / 2, 0.2 * width, max(depth / 8, 1)), ink)
    sheet.paint(sheet.opacity(lambda pen: pen.circle((0.93 * width, top + depth / 2), depth / 3, 255)), (0.1, 0.3, 0.8))
    if rng.random() < 0.3:
        sheet.paint(sheet.box(0, top, width, 1), ink)
    spoilt, covered = sheet.spoilt()
    return np.rot90(spoilt, -turns, (-3, -2)), np.rot90(covered, -turns, (-2, -1))


def frame(image: np.ndarray, rng: Random | None = None) -> Spoilt:
    """On all sides, or on some."""
    sheet, rng = _Sheet(image), rng or np.random.default_rng(1)
    sides = [(1, 1, 1, 1), (1, 1, 1, 1), (0, 1, 0, 1), (1, 1, 0, 0)][rng.integers(4)]
    left, top, right, bottom = np.multiply(sides, 1 + int(rng.uniform(0, 0.1) * min(sheet.height, sheet.width)))
    inside = sheet.box(left, top, sheet.width - left - right, sheet.height - top - bottom)
    return sheet.paint(1 - inside, (rng.choice([0, 1, rng.random()]),) * 3).spoilt()


def black_corners(image: np.ndarray, rng: Random | None = None) -> Spoilt:
    """Around a circle or an ellipse."""
    sheet, rng = _Sheet(image), rng or np.random.default_rng(1)
    centre = np.array([sheet.width, sheet.height]) / 2
    circle = centre.max() < 1.4 * centre.min() and rng.random() < 0.6
    radii = rng.uniform(0.95, 1.2) * centre.min() if circle else rng.uniform(1, 1.2) * centre
    return sheet.paint(
        1 - sheet.opacity(lambda pen: pen.ellipse((*centre - radii, *centre + radii), 255)), BLACK
    ).spoilt()


def padding(image: np.ndarray, rng: Random | None = None) -> Spoilt:
    """As turning the image leaves it."""
    sheet, rng = _Sheet(image), rng or np.random.default_rng(1)
    large = Image.new("L", (3 * sheet.width, 3 * sheet.height), 255).rotate(rng.choice([-1, 1]) * rng.uniform(1, 40))
    inside = large.resize((sheet.width, sheet.height), rng.choice([Image.Resampling.NEAREST, Image.Resampling.BOX]))
    return sheet.paint(1 - np.asarray(inside) / 255, (rng.choice([0, 0, 1]),) * 3).spoilt()


def dust(image: np.ndarray) -> Spoilt:
    """Dark specks with noise of their own, all over the image."""
    sheet, rng = _Sheet(image), np.random.default_rng(0)

    def specks(pen: ImageDraw.ImageDraw) -> None:
        for x, y in rng.random((12, 2)) * (sheet.width, sheet.height):
            pen.circle((x, y), sheet.height / 100, 255)

    opacity = sheet.opacity(specks)
    return sheet.paint(opacity * rng.uniform(0.85, 1, opacity.shape), BLACK).spoilt()


OVERLAYS = {
    "Scale bar": scale_bar,
    "Caption": caption,
    "Data bar": data_bar,
    "Frame": frame,
    "Black corners": black_corners,
    "Padding": padding,
}
SPOILERS: dict[str, Callable[[np.ndarray], Spoilt]] = {**OVERLAYS, "Dust": dust}


def as_jpeg(image: np.ndarray, quality: int) -> np.ndarray:
    Image.fromarray(image.squeeze()).save(file := io.BytesIO(), "JPEG", quality=int(quality))
    return np.asarray(Image.open(file)).reshape(image.shape)


def micrograph(rng: Random, clipped: bool = False) -> np.ndarray:
    """Two blurred phases with noise, in 8 bits. If `clipped`, one of them is pure black or white."""
    shape = rng.integers(200, 640, 2)
    field = gaussian_filter(rng.normal(size=shape), rng.uniform(2, 25))
    phase = gaussian_filter(1.0 * (field > np.quantile(field, rng.uniform(0.1, 0.95))), rng.uniform(0.6, 2))
    dark, bright = rng.uniform(15, 90), rng.uniform(130, 225)
    if clipped:
        dark, bright = (-rng.uniform(0, 60), bright) if rng.random() < 0.5 else (dark, 255 + rng.uniform(0, 150))
    tint = rng.uniform(0.7, 1, 3) if rng.random() < 0.3 and not clipped else np.ones(1)
    values = (dark + (bright - dark) * phase)[..., None] * tint
    return (values + rng.normal(0, rng.uniform(1.5, 14), values.shape)).round().clip(0, 255).astype(np.uint8)


def look_alike(rng: Random) -> np.ndarray:
    """An image with flat areas, crisp edges or print, but with no overlay."""
    kind, noise = rng.integers(6), rng.uniform(2, 10)
    sheet = _Sheet(np.zeros((*rng.integers(128, 500, 2), 1), np.uint8))
    size, (ground, ink) = (
        np.array([sheet.width, sheet.height]),
        rng.permutation([rng.uniform(0, 80), rng.uniform(170, 255)]),
    )

    def shapes(pen: ImageDraw.ImageDraw) -> None:
        for corner in rng.uniform(-0.05, 1, (rng.integers(8, 40), 2)) * size:
            rng.choice([pen.ellipse, pen.rectangle])((*corner, *corner + rng.uniform(0.02, 0.2, 2) * size), 255)

    def words(count: int) -> np.ndarray:
        tops = np.linspace(0.08, 0.95, count) * sheet.height
        return np.max(
            [sheet.text(rng.choice(_CAPTIONS) * 2, 12, y, max(tops[0] / 1.6, 10), "ls") for y in tops], axis=0
        )

    if kind == 0:  # a diagram
        values, noise = ground + (ink - ground) * np.maximum(sheet.opacity(shapes), words(3)), 0
    elif kind == 1:  # a page, whose paper or ink may be clipped
        values = rng.uniform(200, 290) - rng.uniform(170, 300) * gaussian_filter(words(12), rng.uniform(0, 0.7))
    elif kind == 2:  # a class without noise or blur
        inside = sheet.opacity(shapes)
        values, noise = ground + (ink - ground) * inside, noise * (inside == rng.integers(2))
    elif kind == 3:  # a skull-stripped brain
        y, x = np.indices(size[::-1]) / size[::-1, None, None] - 0.5
        wobble = 0.012 * np.sin(rng.integers(3, 9) * np.arctan2(y, x) + rng.uniform(0, 6))
        inside = np.hypot(y, x) < rng.uniform(0.3, 0.49) + wobble
        values, noise = 150.0 * inside, noise * inside
    elif kind == 4:  # a blown-out sky over a level horizon
        values = 90 + rng.uniform(170, 300) * gaussian_filter(
            sheet.box(0, 0, size[0], rng.uniform(0.1, 0.4) * size[1]), rng.uniform(1, 3)
        )
    else:
        return micrograph(rng, clipped=True)
    return (values + noise * rng.normal(size=values.shape)).round().clip(0, 255).astype(np.uint8)[..., None]


def outcome(image: np.ndarray, plain: np.ndarray, covered: np.ndarray) -> tuple[bool, float]:
    """Whether all of an overlay that shows is found, and the share of the image that is lost far from it."""
    found = find_overlays(Picture(image))
    shows = covered & (np.abs(image.astype(float) - plain).max(axis=-1) > 0.15 * np.ptp(plain))
    lost = found & (distance_transform_edt(~covered) > max(covered.shape) / 25)
    return np.count_nonzero(shows & ~found) <= max(3, 0.002 * shows.sum()), lost.mean()


def main() -> None:
    rng = np.random.default_rng(0)
    cases = [case for case in (*load_cases(), *load_cases(listing="more.json")) if case.mask is None]
    real = [one.image for one in (*cases, *load_photos())]
    real = [image for image in real if image.ndim == 3 and image.dtype == np.uint8 and min(image.shape[:2]) >= 200]
    sets = {
        "Generated": [micrograph(rng) for _ in range(60)],
        "Clipped": [micrograph(rng, clipped=True) for _ in range(60)],
        "Real": [image for image in real if not find_overlays(Picture(image)).any()],
    }
    print_head("Share of the overlays that are found whole", ["Images", *OVERLAYS, "Most that is lost"])
    for name, images in sets.items():
        for lossy in (False, True):
            rows = []
            for plain in images:
                spoilt = [spoil(plain, rng) for spoil in OVERLAYS.values()]
                copies = [(as_jpeg(one, rng.integers(70, 96)) if lossy else one, covered) for one, covered in spoilt]
                rows.append([outcome(one, plain, covered) for one, covered in copies])
            whole, lost = np.moveaxis(rows, -1, 0)
            print_row([f"{name}, as JPEG" if lossy else name, *whole.mean(axis=0), lost.max()])
    others = [look_alike(rng) for _ in range(300)]
    for name, images in (("look-alikes", others), ("JPEG copies", [as_jpeg(image, 85) for image in others])):
        print(f"\nOf {len(images)} {name}, {sum(find_overlays(Picture(one)).any() for one in images)} lose any pixel.")


if __name__ == "__main__":
    main()
