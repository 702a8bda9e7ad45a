"""Print the quality of patch dictionaries, as Markdown tables: python -m benchmarks.patch_quality"""

import argparse
from collections.abc import Sequence

import imageio.v3 as iio
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.cluster import KMeans

from benchmarks.cases import data_folder
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import psnr
from saf_cli import Dictionary, apply_patches, learn_patches
from saf_cli.features.patches.matching import transforms

PATCH = 7
SIZES = (4, 10, 20, 60, 100)


def fingerprint_table(preset: str) -> None:
    image = _fingerprint()
    print_head("PSNR in dB on the fingerprint, s = 1", ["c", "Patches kept", "saf", "k-means on plain patches"])
    for c in SIZES:
        dictionary = _learn([image], preset, c=c, s=1)
        print_row([c, len(dictionary), _mean_psnr(dictionary, [image]), psnr(_k_means_image(image, c), image)])


def equivariance_table(preset: str) -> None:
    print_head("Labels that turn with the image, in %", ["Image", "Worst of the 7 rotations and reflections"])
    for name, image, s in (("fingerprint", _fingerprint(), 1), ("photo", _photos(1)[0], 0)):
        dictionary = _learn([image], preset, c=20, s=s)
        labels = [apply_patches(dictionary, turned).labels for turned in transforms(image)]
        agreement = min(np.mean(found == turned) for found, turned in zip(labels, transforms(labels[0]), strict=True))
        print_row([name, f"{100 * agreement:.3f}"])


def transfer_table(preset: str) -> None:
    photos = _photos(24)
    # Alternate strips of the same photos stand in for the paper's pairs of similar scenes.
    strips = [np.array_split(photo, 8, axis=1) for photo in photos[:4]]
    cases = {
        f"Photos {k + 1}–{k + 4} → the unrelated photos {k + 5}–{k + 8}": (photos[k : k + 4], photos[k + 4 : k + 8])
        for k in (0, 8, 16)
    } | {
        "4 photos → other strips of the same scenes": tuple(
            [strip for photo in strips for strip in photo[parity::2]] for parity in (0, 1)
        ),
    }
    print_head("Mean PSNR in dB on new images, c = 20, s = 0", ["Case", "Transferred", "Learned on them", "Gap"])
    for name, (seen, new) in cases.items():
        transferred, own = (_mean_psnr(_learn(images, preset, c=20, s=0), new) for images in (seen, new))
        print_row([name, transferred, own, own - transferred])


def centred_table(preset: str) -> None:
    """Each of five photos lends its dictionary to the other four. Nothing was tuned on them."""
    photos = _photos(31)[-5:]
    heads = [
        "Dictionary",
        "Own PSNR, dB",
        "Mean loss on others",
        "Worst loss",
        "Labels kept under an offset and a turn, %",
    ]
    print_head("Dictionaries of single photos, c = 20, s = 0", heads)
    for centre in (False, True):
        learned = [learn_patches(photo, preset=preset, centre=centre) for photo in photos]
        scores = np.array([[_mean_psnr(dictionary, [photo]) for photo in photos] for dictionary in learned])
        losses = (scores.diagonal() - scores)[~np.eye(len(photos), dtype=bool)]
        kept = [_kept(dictionary, photo // 4 * 3) for dictionary, photo in zip(learned, photos, strict=True)]
        print_row(
            ["Centred" if centre else "Plain", scores.diagonal().mean(), losses.mean(), losses.max(), 100 * min(kept)]
        )


def _kept(dictionary: Dictionary, image: np.ndarray) -> float:
    labels, changes = apply_patches(dictionary, image).labels, (np.rot90, np.fliplr)
    return min(np.mean(apply_patches(dictionary, change(image) + 60).labels == change(labels)) for change in changes)


def _fingerprint() -> np.ndarray:
    return iio.imread(data_folder() / "patches" / "fingerprint.png")[..., None]


def _photos(count: int) -> list[np.ndarray]:
    return [iio.imread(path) for path in sorted((data_folder() / "bsds").glob("*.jpg"))[:count]]


def _learn(images: Sequence[np.ndarray], preset: str, c: int, s: float) -> Dictionary:
    return learn_patches(images, preset=preset, patch=PATCH, neigh=3, c=c, s=s)


def _mean_psnr(dictionary: Dictionary, images: Sequence[np.ndarray]) -> float:
    return float(np.mean([psnr(apply_patches(dictionary, image).reconstruction, image) for image in images]))


def _k_means_image(image: np.ndarray, c: int) -> np.ndarray:
    """Each pixel's patch replaced by its cluster's centre, averaged where they overlap."""
    radius, (height, width) = PATCH // 2, image.shape[:2]
    padded = np.pad(image.astype(np.float32), ((radius, radius), (radius, radius), (0, 0)), mode="reflect")
    patches = sliding_window_view(padded, (PATCH, PATCH), axis=(0, 1))
    model = KMeans(c, n_init=1, random_state=0).fit(patches.reshape(height * width, -1))
    centres = model.cluster_centers_[model.labels_].reshape(patches.shape)
    total, count = np.zeros_like(padded), np.zeros_like(padded)
    for y, x in np.ndindex(PATCH, PATCH):
        total[y : y + height, x : x + width] += centres[..., y, x]
        count[y : y + height, x : x + width] += 1
    return (total / count)[radius:-radius, radius:-radius]


def main() -> None:
    tables = {"fingerprint": fingerprint_table, "equivariance": equivariance_table, "transfer": transfer_table}
    tables["centred"] = centred_table
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--preset", choices=("auto", "paper"), default="auto")
    arguments = parser.parse_args()
    for name in arguments.tables:
        tables[name](arguments.preset)


if __name__ == "__main__":
    main()
