"""Other training-free methods.

Each takes a channel-last image and returns integer labels, which mean nothing outside the mask. Heavy imports are
inside the functions, so that timing one peer does not pay for the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.cases import Case

# Clusters are fitted to at most this many pixels, and then applied to all.
FIT_PIXELS = 20_000


def kmeans(image: np.ndarray, c: int, mask: np.ndarray | None = None) -> np.ndarray:
    return _cluster(_unit_range(image), c, mask)


def blur_kmeans(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, sigma: float) -> np.ndarray:
    return _cluster(_blur(_unit_range(image), mask, sigma), c, mask)


def blur_mixture(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, sigma: float) -> np.ndarray:
    from sklearn.decomposition import PCA
    from sklearn.mixture import GaussianMixture

    values = _blur(_unit_range(image), mask, sigma)
    sample, rows = _sample(values, mask), values.reshape(-1, values.shape[-1])
    if rows.shape[1] > 10:  # Full covariances of hundreds of bands cannot be estimated.
        components = PCA(10, random_state=0).fit(sample)
        sample, rows = components.transform(sample), components.transform(rows)
    return GaussianMixture(c, n_init=2, random_state=0).fit(sample).predict(rows).reshape(image.shape[:-1])


def chroma_kmeans(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, sigma: float) -> np.ndarray:
    """k-means on CIELAB's a* and b*. A grey image has neither, and keeps its values."""
    from skimage.color import rgb2lab

    chroma = rgb2lab(image)[..., 1:] if image.shape[-1] == 3 else _unit_range(image)
    return _cluster(_blur(chroma, mask, sigma), c, mask)


def li_threshold(image: np.ndarray, c: int, mask: np.ndarray | None = None) -> np.ndarray:
    from skimage.filters import threshold_li

    grey = _unit_range(image).mean(-1)
    return grey > threshold_li(grey if mask is None else grey[mask])


def sauvola_threshold(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, window: int) -> np.ndarray:
    from skimage.filters import threshold_sauvola

    grey = _unit_range(image).mean(-1)
    return grey > threshold_sauvola(grey, window)


def alpha_expansion(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, smoothness: float) -> np.ndarray:
    return _graph_cut(_unit_range(image), c, mask, smoothness)


def pottslab_kmeans(
    image: np.ndarray, c: int, mask: np.ndarray | None = None, *, gamma: float, **solver: float
) -> np.ndarray:
    """k-means on Pottslab's piecewise constant fit, which is 2-D only. `gamma` is the jump penalty per channel."""
    from pottslab import min_l2_potts_2d

    weights = None if mask is None else mask.astype(float)
    flat = min_l2_potts_2d(_unit_range(image), gamma * image.shape[-1], weights=weights, quantize=False, **solver)
    return _cluster(flat.reshape(image.shape), c, mask)


def scaled_pottslab(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, smoothness: float) -> np.ndarray:
    """The same, where a jump costs `smoothness` mean k-means errors, with a coarser and quicker ADMM schedule."""
    values = _unit_range(image)
    error = _fit_kmeans(values, c, mask).inertia_ / _sample(values, mask).size
    return pottslab_kmeans(image, c, mask, gamma=smoothness * error, tol=1e-4, mu_step=4)


def atropos(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, smoothness: float) -> np.ndarray:
    """ANTs' Gaussian mixture with a Markov random field, on the grey value: five iterations from k-means."""
    import ants

    grey = _unit_range(image).mean(-1).astype(np.float32)
    inside = np.ones_like(grey) if mask is None else mask.astype(np.float32)
    field = f"[{smoothness},{'x'.join('1' * grey.ndim)}]"
    found = ants.atropos(ants.from_numpy(grey), ants.from_numpy(inside), i=f"Kmeans[{c}]", m=field, c="[5,0]", r=0)
    return found["segmentation"].numpy()


def gabor_kmeans(image: np.ndarray, c: int, mask: np.ndarray | None = None, *, sigma: float) -> np.ndarray:
    return _cluster(_gabor_features(image, mask, sigma), c, mask)


def gabor_expansion(
    image: np.ndarray, c: int, mask: np.ndarray | None = None, *, sigma: float, smoothness: float
) -> np.ndarray:
    return _graph_cut(_gabor_features(image, mask, sigma), c, mask, smoothness)


def felzenszwalb(image: np.ndarray, *, scale: float, sigma: float, min_size: int) -> np.ndarray:
    """Connected regions, however many."""
    from skimage import segmentation

    return segmentation.felzenszwalb(image, scale=scale, sigma=sigma, min_size=min_size)


def _unit_range(image: np.ndarray) -> np.ndarray:
    values = image.astype(float)
    return (values - values.min()) / np.ptp(values)


def _blur(values: np.ndarray, mask: np.ndarray | None, sigma: float) -> np.ndarray:
    """A Gaussian blur of the pixels inside the mask."""
    from scipy.ndimage import gaussian_filter

    axes = tuple(range(values.ndim - 1))
    if mask is None:
        return gaussian_filter(values, sigma, axes=axes)
    weights = gaussian_filter(mask.astype(float), sigma)[..., None]
    return gaussian_filter(values * mask[..., None], sigma, axes=axes) / np.where(weights > 0, weights, 1)


def _gabor_features(image: np.ndarray, mask: np.ndarray | None, sigma: float) -> np.ndarray:
    """The standardised, blurred grey value and Gabor magnitudes at four scales and six angles; 2-D only."""
    from scipy.signal import fftconvolve
    from skimage.filters import gabor_kernel

    grey = _unit_range(image).mean(-1).astype(np.float32)
    bands = [grey]
    for frequency in (0.05, 0.1, 0.2, 0.4):
        for angle in np.arange(6) * np.pi / 6:
            kernel = gabor_kernel(frequency, angle).astype(np.complex64)
            padded = np.pad(grey - grey.mean(), [(n // 2, n // 2) for n in kernel.shape], "reflect")
            bands.append(np.abs(fftconvolve(padded, kernel, "valid")))
    energies = _blur(np.stack(bands, -1), mask, sigma)
    return energies / _sample(energies, mask).std(0)


def _graph_cut(values: np.ndarray, c: int, mask: np.ndarray | None, smoothness: float) -> np.ndarray:
    """Alpha-expansion on the Potts model with k-means' centres. A label change costs `smoothness` mean errors."""
    from maxflow.fastmin import aexpansion_grid

    centres = _fit_kmeans(values, c, mask).cluster_centers_
    costs = np.stack([np.square(values - centre).sum(-1, dtype=float) for centre in centres], -1)
    change = smoothness * _sample(costs, mask).min(1).mean()
    if mask is not None:
        costs[~mask] = 0
    return aexpansion_grid(costs, change * (1 - np.eye(c)), max_cycles=3)


def _sample(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    rows = values.reshape(-1, values.shape[-1]) if mask is None else values[mask]
    return rows if len(rows) <= FIT_PIXELS else np.random.default_rng(0).choice(rows, FIT_PIXELS, replace=False)


def _fit_kmeans(values: np.ndarray, c: int, mask: np.ndarray | None):
    from sklearn.cluster import KMeans

    return KMeans(c, n_init=4, random_state=0).fit(_sample(values, mask))


def _cluster(values: np.ndarray, c: int, mask: np.ndarray | None) -> np.ndarray:
    return _fit_kmeans(values, c, mask).predict(values.reshape(-1, values.shape[-1])).reshape(values.shape[:-1])


class Peer(NamedTuple):
    """A method and the settings among which its best is sought. It runs on the sets in which it `suits` some case."""

    name: str
    method: Callable[..., np.ndarray]
    grid: list[dict[str, float]]
    suits: Callable[[Case], bool] = lambda case: True


def _grid(name: str, *values: float) -> list[dict[str, float]]:
    return [{name: value} for value in values]


def _by_value(case: Case) -> bool:
    return case.features == "pixels"


def _by_texture(case: Case) -> bool:
    return case.features == "texture"


def _planar(case: Case) -> bool:
    return _by_value(case) and case.truth.ndim == 2


def _grey(case: Case) -> bool:
    return _by_value(case) and case.image.shape[-1] == 1


def _colour(case: Case) -> bool:
    return _by_value(case) and case.image.shape[-1] == 3


def _binary(case: Case) -> bool:
    return _by_value(case) and case.c == 2


CLASS_PEERS = [
    Peer("k-means", blur_kmeans, _grid("sigma", 0, 0.5, 1, 3)),
    Peer("Gaussian mixture", blur_mixture, _grid("sigma", 0, 1, 3)),
    Peer("k-means on a*b*", chroma_kmeans, _grid("sigma", 1), _colour),
    Peer("Li threshold", li_threshold, [{}], _binary),
    Peer("Sauvola threshold", sauvola_threshold, _grid("window", 51), _binary),
    Peer("Graph cut", alpha_expansion, _grid("smoothness", 1, 2, 6), _by_value),
    Peer("Pottslab", scaled_pottslab, _grid("smoothness", 8, 30), _planar),
    Peer("Atropos", atropos, _grid("smoothness", 0.2), _grey),
    Peer("Gabor + k-means", gabor_kmeans, _grid("sigma", 12, 16), _by_texture),
    Peer("Gabor + graph cut", gabor_expansion, [{"sigma": 6, "smoothness": 12}], _by_texture),
]
FELZENSZWALB_GRID = [{"scale": scale, "sigma": sigma, "min_size": 1000} for scale in (300, 400) for sigma in (1.5, 2)]
# A wide range, so that the curve spans the boundary lengths of both presets.
PHOTO_SMOOTHNESS = (1, 3, 9, 27, 81)
