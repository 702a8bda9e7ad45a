"""For each feature, the script that a user would write instead. Each imports only what it needs.

As a process: python -m benchmarks.feature_scripts NAME FOLDER INPUT ...
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks import scripts

_COLUMNS = ("area", "centroid", "intensity_mean", "perimeter", "axis_major_length", "solidity")
_ALL_COLUMNS = (
    *("label", "area", "equivalent_diameter_area", "centroid", "bbox", "perimeter_crofton", "solidity", "orientation"),
    *("axis_major_length", "axis_minor_length", "feret_diameter_max"),
    *("intensity_mean", "intensity_min", "intensity_max", "intensity_std"),
)


def _kmeans(values: np.ndarray, c: int) -> np.ndarray:
    """Fitted to a sample, for values with their channels last."""
    return scripts.sampled_clusters(values.reshape(-1, values.shape[-1]), c)[1].reshape(values.shape[:-1])


def photo(image: np.ndarray) -> np.ndarray:
    return _kmeans(image, 16)


def colour(image: np.ndarray, sigma: float = 1) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    return _kmeans(gaussian_filter(image.astype(np.float32), sigma, axes=range(image.ndim - 1)), 3)


def grey(image: np.ndarray) -> np.ndarray:
    return colour(image[..., None])


def texture(image: np.ndarray) -> np.ndarray:
    return _kmeans(scripts.forest_features(image[..., None]), 3)


def lines(image: np.ndarray) -> np.ndarray:
    from skimage.filters import sato, threshold_otsu

    strength = sato(image.astype(np.float32))
    return strength > threshold_otsu(strength)


def strokes(image: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    features = scripts.forest_features(image)
    return scripts.forest_model(features, drawn).predict(features.reshape(drawn.size, -1)).reshape(drawn.shape)


def split(image: np.ndarray) -> dict:
    from skimage.measure import regionprops_table

    return regionprops_table(scripts.threshold_and_watershed(image, 0, 0, 6), image, _COLUMNS)


def suggest(image: np.ndarray) -> np.ndarray:
    """Nine readings: three spaces, each with three blurs."""
    values = image.astype(np.float32) + 1
    spaces = values, np.log(values), values / values.sum(axis=-1, keepdims=True)
    return np.hstack([colour(space, sigma) for space in spaces for sigma in (1, 2, 4)])


def measure(ids: np.ndarray, image: np.ndarray) -> dict:
    from skimage.measure import regionprops_table

    return regionprops_table(ids, image, _ALL_COLUMNS)


def score(found: np.ndarray, truth: np.ndarray) -> dict:
    from sklearn.metrics import adjusted_rand_score, jaccard_score

    pair = truth.ravel(), found.ravel()
    return {"ari": [adjusted_rand_score(*pair)], "iou": [jaccard_score(*pair, average="macro")]}


def patches(image: np.ndarray) -> np.ndarray:
    framed = np.pad(image, ((3, 3), (3, 3), (0, 0)), "reflect")
    return _kmeans(np.lib.stride_tricks.sliding_window_view(framed, (7, 7), (0, 1)).reshape(*image.shape[:2], -1), 20)


def graph(edges: np.ndarray) -> dict:
    return {"label": scripts.regularised_spectral(scripts.adjacency_of(edges), 20)}


def main(name: str, folder: str, *inputs: str) -> None:
    import tifffile

    arrays = [np.loadtxt(one, int, delimiter=",") if one.endswith(".csv") else tifffile.imread(one) for one in inputs]
    if isinstance(found := globals()[name](*arrays), dict):
        np.savetxt(Path(folder, "table.csv"), np.column_stack([*found.values()]), delimiter=",", header=",".join(found))
    else:
        scripts.write(Path(folder, "labels.tif"), found.astype(np.uint8))


if __name__ == "__main__":
    main(*sys.argv[1:])
