"""How much memory a pixel model takes, known before it starts."""

from saf_cli.compiled.layout import round_up
from saf_cli.models.pixels.selection import MOST_DIRECTIONS
from saf_cli.options import Options
from saf_cli.scribbles.cues import widths

_CUE_SCRATCH = 40  # planes, while a group of statistics is made and blurred
_BOOKKEEPING = 60  # per pixel: the grid's index, masks, labels and temporaries
_TEXTURE = 400  # per pixel, while the descriptor is computed
_PROJECTED = 16  # features after a projection, at most
_SPARSE_TAPS = 52
_SMOOTH_KERNEL_RANK = 64  # with σ from the variance, grey or colour needs no more landmarks than this


def bytes_per_pixel(options: Options, channels: int, ndim: int, rank: int | None = None) -> int:
    """An upper estimate for the paper's flow. `rank` is the sketch's, where it is known."""
    automatic, texture = options.preset == "auto", options.features == "texture"
    projected = texture or (automatic and channels not in (1, 3))
    dimension = _PROJECTED if projected else channels
    if rank is None:
        smooth = automatic and not projected and options.sigma == "auto"
        rank = min(options.landmarks, _SMOOTH_KERNEL_RANK) if smooth else options.landmarks
    # W and V; the paper's start needs them in float64, and a third array while it changes precision.
    assignments = 4 * round_up(options.c) * (2 if automatic else 4)
    taps = options.neigh**ndim if options.weights == "nonlocal" else 0
    taps += _SPARSE_TAPS if automatic or options.weights == "adaptive" else 0
    flow = assignments + 4 * (taps + round_up(rank, 8) + 3 * dimension)
    if options.quadratic:
        flow += 8 * (4 * options.landmarks if options.kernel == "nystrom" else 4 * options.c)
    features = 16 * channels + 4 * dimension + _TEXTURE * texture
    return _BOOKKEEPING + 4 * channels + max(flow, features)


def planar_bytes_per_pixel(options: Options, channels: int, *, fitting: bool) -> int:
    """The same for the default's flow alone. A sample's crops have gaps between them, which count too."""
    texture = options.features == "texture"
    dimension = _PROJECTED if texture else min(channels, MOST_DIRECTIONS)
    # The features in rows and in planes; two copies of them for averaging, or one and two of W.
    flow = 4 * dimension + 4 * (dimension + 2) + 4 * (dimension + 1) + max(4 * (dimension + 1), 8 * options.c)
    features = 12 * channels + 4 * dimension + _TEXTURE * texture
    return _BOOKKEEPING // 3 + max(flow * 3 // 2 if fitting else flow, features)


def guided_bytes_per_pixel(options: Options, channels: int, ndim: int, *, fitting: bool) -> int:
    """The same for a model of strokes, whose cues and flow never overlap. Fitting holds all cues at once."""
    values = min(channels, MOST_DIRECTIONS)
    cues = 4 * (sum(widths(values, ndim)[-1 - fitting :]) + 5 * values + _CUE_SCRATCH + options.c)
    return _BOOKKEEPING // 3 + max(12 * channels + 4 * values, cues, 4 * values + 24 * options.c)
