"""What a user would write instead of saf: read a photo, label it, write the labels.

Run `python -m benchmarks.scripts METHOD IMAGE LABELS [C]`; the methods for large images and volumes take C, and
the forest takes the file of strokes in its place. Each method imports only what it needs.
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

FIT_PIXELS = 150_000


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
    framed = np.pad(np.atleast_3d(image) / np.float32(255), ((3, 3), (3, 3), (0, 0)), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(framed, (7, 7), (0, 1))
    return _clusters(windows.reshape(-1, 49 * framed.shape[2]), 20).labels_


def plain(image: np.ndarray) -> np.ndarray:
    """The preset `paper` in plain NumPy."""
    from tests.twins import paper_flow

    return paper_flow(image, 16, 7)[0]


def sampled_clusters(rows: np.ndarray, c: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of a sample, and the label of every row."""
    sample = rows[np.random.default_rng(0).integers(len(rows), size=FIT_PIXELS)] if len(rows) > FIT_PIXELS else rows
    fit = _clusters(sample.astype(np.float32), c)
    return fit.cluster_centers_, fit.predict(rows.astype(np.float32, copy=False)).astype(np.uint8)


def sampled_kmeans(source: Path, target: Path, c: int) -> None:
    """Fit on a sample, predict every pixel, and write the labels and a reconstruction."""
    image = _read(source)
    centres, labels = sampled_clusters(image.reshape(-1, 1 if source.suffix == ".tif" else 3), c)
    labels = labels.reshape(image.shape if source.suffix == ".tif" else image.shape[:2])
    palette = centres.round().astype(image.dtype)
    write(target, labels)
    write(target.with_stem(f"{target.stem}.reconstruction"), palette.take(labels, axis=0).reshape(image.shape))


def atropos(source: Path, target: Path, c: int) -> None:
    from benchmarks import peers

    write(target, peers.atropos(_read(source)[..., None], c, smoothness=0.2).astype(np.uint8))


def forest_features(image: np.ndarray) -> np.ndarray:
    """scikit-image's multiscale features up to σ = 8. Of many bands, eight means of adjacent ones are described."""
    from skimage.feature import multiscale_basic_features

    groups = np.array_split(image, min(image.shape[-1], 8), axis=-1)
    values = np.stack([group.mean(axis=-1, dtype=np.float32) for group in groups], axis=-1)
    return multiscale_basic_features(values, sigma_min=1, sigma_max=8, channel_axis=-1)


def forest_model(features: np.ndarray, strokes: np.ndarray):
    from sklearn.ensemble import RandomForestClassifier

    return RandomForestClassifier(50, n_jobs=-1, random_state=0).fit(features[strokes > 0], strokes[strokes > 0])


def forest(source: Path, target: Path, strokes: Path) -> None:
    features, drawn = forest_features(_read(source)), _read(strokes)
    write(target, forest_model(features, drawn).predict(features.reshape(drawn.size, -1)).reshape(drawn.shape))


def threshold_and_watershed(bright: np.ndarray, threshold: int, by_intensity: int, distance: int) -> np.ndarray:
    """Otsu's, Li's or a local threshold, cut from peaks of the shape or the intensity that lie so far apart."""
    from scipy import ndimage
    from skimage import filters
    from skimage.feature import peak_local_max
    from skimage.segmentation import watershed

    smooth = ndimage.gaussian_filter(bright.astype(float), 1)
    level = (filters.threshold_otsu, filters.threshold_li, lambda grey: filters.threshold_local(grey, 51))[threshold]
    mask = ndimage.binary_opening(smooth > level(smooth))
    relief = ndimage.gaussian_filter(smooth if by_intensity else ndimage.distance_transform_edt(mask), distance / 4)
    peaks = peak_local_max(np.where(mask, relief, relief.min()), distance, exclude_border=False)
    markers = np.zeros(mask.shape, int)
    markers[*peaks.T] = np.arange(1, len(peaks) + 1)
    found = watershed(-relief, markers, mask=mask)
    return found * (np.bincount(found.ravel()) >= 20)[found]


def adjacency_of(edges: np.ndarray):
    from scipy.sparse import csr_array

    forward = csr_array((np.ones(len(edges)), edges.T), (edges.max() + 1,) * 2)
    return forward + forward.T


def regularised_spectral(adjacency, c: int) -> np.ndarray:
    """k-means on the leading eigenvectors of (D + d̄)^(−1/2) A (D + d̄)^(−1/2), with rows scaled to length 1."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import eigsh
    from sklearn.cluster import KMeans

    degrees = adjacency.sum(axis=1)
    scale = diags_array((degrees + degrees.mean()) ** -0.5)
    points = eigsh(scale @ adjacency @ scale, c, which="LA", v0=np.random.default_rng(0).random(len(degrees)))[1]
    return KMeans(c, n_init=10, random_state=0).fit_predict(points / np.linalg.norm(points, axis=1, keepdims=True))


def _read(path: Path) -> np.ndarray:
    """A TIFF is a grey volume, and anything else a colour photo."""
    if path.suffix != ".tif":
        return np.asarray(Image.open(path))
    import tifffile

    return tifffile.imread(path)


def write(path: Path, image: np.ndarray) -> None:
    """With the quickest compression."""
    if path.suffix != ".tif":
        Image.fromarray(image).save(path, compress_level=1)
        return
    import tifffile

    tifffile.imwrite(path, image, compression="zlib", compressionargs={"level": 1})


def main(name: str, source: str, target: str, c: str | None = None) -> None:
    if name == "forest":
        forest(Path(source), Path(target), Path(str(c)))
        return
    if c is not None:
        {"sampled_kmeans": sampled_kmeans, "atropos": atropos}[name](Path(source), Path(target), int(c))
        return
    method = {function.__name__: function for function in (kmeans, expansion, pottslab, patches, plain)}[name]
    photo = np.asarray(Image.open(source))
    Image.fromarray(method(photo).reshape(photo.shape[:2]).astype(np.uint8)).save(target)


if __name__ == "__main__":
    main(*sys.argv[1:])
