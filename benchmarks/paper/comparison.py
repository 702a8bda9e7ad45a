"""The flow beside plain clustering, the supervised flow, spectral clustering with coordinates and Pottslab."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from skimage.measure import label as connected_regions

from benchmarks import peers
from benchmarks.markdown import table
from benchmarks.paper.common import SEA_STAR, flow, painted, photo, sample, sheet
from benchmarks.scores import adjusted_rand_index, boundary_length, psnr
from saf_cli.clustering.kmeans import k_center
from saf_cli.features.distances import squared_distances

CLASSES, WINDOW = 8, 5
SPECK = 9  # pixels
_SIGMA_SQUARED = 0.1
_SPECTRAL_LANDMARKS = 300


def spectral_with_coordinates(image: np.ndarray, c: int, alpha: float) -> np.ndarray:
    """Normalised cuts of exp(−|Δf|² / σ² − α |Δx|²), sketched, with x in units of the longer side."""
    from sklearn.cluster import KMeans
    from sklearn.kernel_approximation import Nystroem

    places = np.argwhere(np.ones(image.shape[:2])) / max(image.shape[:2])
    points = np.hstack([image.reshape(len(places), -1) / 255 / _SIGMA_SQUARED**0.5, places * alpha**0.5])
    z = Nystroem(gamma=1, n_components=_SPECTRAL_LANDMARKS, random_state=0).fit_transform(points)
    scale = np.abs(z @ z.sum(axis=0))[:, None] ** -0.5
    z *= scale
    values, vectors = np.linalg.eigh(z.T @ z)
    embedding = scale * (z @ (vectors[:, -c:] / np.sqrt(values[-c:])))
    return KMeans(c, n_init=4, random_state=0).fit_predict(embedding).reshape(image.shape[:2])


def label_by_all(image: np.ndarray) -> dict[str, np.ndarray]:
    colours, means = image.reshape(-1, 3).astype(float), peers.kmeans(image, CLASSES)
    centres = k_center(colours, CLASSES)
    results = {"k-means": means, "k-center": squared_distances(colours, centres).argmin(axis=1).reshape(means.shape)}
    palettes = {"k-means": [image[means == label].mean(axis=0) for label in range(CLASSES)], "k-center": centres}
    for name, palette in palettes.items():
        results[f"Supervised, {name}"] = flow(image, palette=palette, neigh=WINDOW).labels
    for weights in ("uniform", "nonlocal"):
        for s in (0, 1):
            results[f"SAF, s = {s}, {weights}"] = flow(image, c=CLASSES, neigh=WINDOW, s=s, weights=weights).labels
    for alpha in (1, 20):
        results[f"Spectral, alpha = {alpha}"] = spectral_with_coordinates(image, CLASSES, alpha)
    for gamma in (0.01, 0.05):
        results[f"Pottslab, gamma = {gamma}"] = peers.pottslab_kmeans(image, CLASSES, gamma=gamma)
    return results


def comparison_sheet(image: np.ndarray, results: dict[str, np.ndarray]) -> Image.Image:
    return sheet({name: painted(image, labels) for name, labels in results.items()}, 4)


def _specks(labels: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(connected_regions(labels, background=-1).ravel())[1:] < SPECK))


def run(folder: Path) -> Iterator[str]:
    for name, image in (("sea-star", photo(SEA_STAR, 2)), ("coffee", sample("coffee"))):
        results = label_by_all(image)
        comparison_sheet(image, results).save(folder / f"comparison-{name}.png")
        rows = (
            [
                *(method, len(np.unique(labels)), boundary_length(labels), _specks(labels)),
                f"{psnr(painted(image, labels), image):.1f}",
                adjusted_rand_index(labels, results["SAF, s = 1, uniform"]),
            ]
            for method, labels in results.items()
        )
        columns = ["Method", "Labels", "Label changes per pixel", f"Regions under {SPECK} pixels", "PSNR, dB"]
        yield table(f"{name}, c = {CLASSES}, {WINDOW} × {WINDOW}", [*columns, "ARI with SAF, s = 1"], rows)
