"""What a user would write instead of saf: read a photo, label it, write the labels.

Run `python -m benchmarks.scripts METHOD IMAGE LABELS.png`. Each method imports only what it needs.
"""

import sys

import numpy as np
from PIL import Image


def _clusters(rows: np.ndarray, c: int = 16):
    from sklearn.cluster import KMeans

    return KMeans(c, n_init=1, random_state=0).fit(rows)


def kmeans(image: np.ndarray) -> np.ndarray:
    return _clusters(image.reshape(-1, 3) / np.float32(255)).labels_


def expansion(image: np.ndarray) -> np.ndarray:
    """Two cycles over the labels, at a smoothness that gives about saf's boundary length."""
    from maxflow.fastmin import aexpansion_grid

    fit = _clusters(rows := image.reshape(-1, 3) / np.float32(255))
    costs = (fit.transform(rows).astype(float) ** 2).reshape(*image.shape[:2], -1)
    return aexpansion_grid(costs, 6 * fit.inertia_ / len(rows) * (1 - np.eye(16)), max_cycles=2)


def pottslab(image: np.ndarray) -> np.ndarray:
    from pottslab import min_l2_potts_2d

    return _clusters(min_l2_potts_2d(image / 255, 0.03).reshape(-1, 3).astype(np.float32)).labels_


def patches(image: np.ndarray) -> np.ndarray:
    """k-means with 20 clusters on all 7 × 7 patches."""
    framed = np.pad(image / np.float32(255), ((3, 3), (3, 3), (0, 0)), "reflect")
    return _clusters(np.lib.stride_tricks.sliding_window_view(framed, (7, 7), (0, 1)).reshape(-1, 147), 20).labels_


def plain(image: np.ndarray) -> np.ndarray:
    """The preset `paper` in plain NumPy."""
    from tests.twins import paper_flow

    return paper_flow(image, 16, 7)[0]


if __name__ == "__main__":
    name, source, target = sys.argv[1:]
    method = {function.__name__: function for function in (kmeans, expansion, pottslab, patches, plain)}[name]
    photo = np.asarray(Image.open(source))
    Image.fromarray(method(photo).reshape(photo.shape[:2]).astype(np.uint8)).save(target)
