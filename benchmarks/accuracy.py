"""Print the accuracy of saf beside its peers, as Markdown tables: python -m benchmarks.accuracy"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import saf_cli
from benchmarks import peers
from benchmarks.cache import cached
from benchmarks.cases import Case, Photo, load_cases, load_photos
from benchmarks.markdown import print_head, print_row, table
from benchmarks.scores import adjusted_rand_index, boundary_length, psnr, region_scores

TABLES = ("classes", "regions", "photos")
PRESETS = ("auto", "paper")
PHOTOS = ("12003", "100075", "112082", "118035", "130034", "138078", "176035", "25098", "311081", "35008")
PHOTO_CLASSES = 16
AVERAGED_SETS = ("nuclei", "blood", "superalloy", "steel", "documents", "plants", "polsar", "hyperspectral")


class Rival(NamedTuple):
    """A peer's mean index on a set, at its best setting."""

    score: float
    name: str
    setting: str


def classes_tables(cases: list[Case], presets: Sequence[str], with_peers: bool) -> None:
    """saf beside the best rival of each set, then beside all of them."""
    methods = peers.CLASS_PEERS if with_peers else []
    columns = ["Set", *(f"saf {preset}" for preset in presets)]
    print_head("Mean adjusted Rand index", columns + ["Best rival", "Its name"] * with_peers)
    figures, full_rows = {}, []
    for name in dict.fromkeys(case.set for case in cases):
        members = [case for case in cases if case.set == name]
        ours = [np.mean([_saf_index(case, preset) for case in members]) for preset in presets]
        rivals = [_at_its_best(peer, members) for peer in methods]
        best = max(filter(None, rivals), default=None)
        figures[name] = [*ours, best.score] if best else ours
        print_row([name, *figures[name], *([best.name + best.setting] if best else [])])
        full_rows.append([name, *ours, *(f"{rival.score:.3f}{rival.setting}" if rival else "–" for rival in rivals)])
    if set(AVERAGED_SETS) <= set(figures):
        means = np.mean([figures[name] for name in AVERAGED_SETS], axis=0)
        print_row([f"Mean of {AVERAGED_SETS[0]} to {AVERAGED_SETS[-1]}", *means, *["–"] * with_peers])
    if with_peers:
        title = "Mean adjusted Rand index; each peer at its best setting for the set, where sigma is a blur"
        print(table(title, [*columns, *(peer.name for peer in methods)], full_rows))


def regions_table(photos: list[Photo], presets: Sequence[str], with_peers: bool) -> None:
    print_head(
        f"Regions of {len(photos)} BSDS500 photos",
        ["Method", "Covering ↑", "Rand index ↑", "Variation of information ↓"],
    )
    for preset in presets:
        scores = region_scores(
            (saf_cli.segment(photo.image, c=PHOTO_CLASSES, preset=preset, regions=True).regions, photo.humans)
            for photo in photos
        )
        print_row([f"saf {preset}", *(f"{score:.3f}" for score in scores)])
    if with_peers:
        trials = [
            (region_scores((cached(peers.felzenszwalb, p.image, **setting), p.humans) for p in photos), setting)
            for setting in peers.FELZENSZWALB_GRID
        ]
        scores, setting = max(trials, key=lambda trial: trial[0].covering)
        print_row([f"Felzenszwalb{_describe(setting)}", *(f"{score:.3f}" for score in scores)])


def photos_table(photos: list[Photo], presets: Sequence[str], with_peers: bool) -> None:
    print_head(
        f"Reconstruction at c = {PHOTO_CLASSES}",
        ["Photo", "Method", "Label changes per pixel", "PSNR, dB", "Above alpha-expansion at that length, dB"],
    )
    for photo in photos:
        curve = expansion_curve(photo.image) if with_peers else []
        for preset in presets:
            result = saf_cli.segment(photo.image, c=PHOTO_CLASSES, preset=preset)
            length, quality = boundary_length(result.labels), psnr(result.reconstruction, photo.image)
            above = "–" if np.isnan(gap := lead(length, quality, curve)) else f"{gap:+.2f}"
            print_row([photo.name, f"saf {preset}", f"{length:.3f}", f"{quality:.2f}", above])
        if not presets:
            for length, quality in curve:
                print_row([photo.name, "k-means + alpha-expansion", f"{length:.3f}", f"{quality:.2f}", "–"])


def expansion_curve(image: np.ndarray) -> list[tuple[float, float]]:
    """(boundary length, PSNR) of k-means + alpha-expansion with the class means recomputed, shortest first."""
    curve = []
    for smoothness in peers.PHOTO_SMOOTHNESS:
        labels = cached(peers.alpha_expansion, image, PHOTO_CLASSES, smoothness=smoothness)
        reconstruction = np.empty(image.shape)
        for label in np.unique(labels):
            reconstruction[labels == label] = image[labels == label].mean(0)
        curve.append((boundary_length(labels), psnr(reconstruction, image)))
    return sorted(curve)


def lead(length: float, quality: float, curve: list[tuple[float, float]]) -> float:
    """PSNR above the curve, which is close to straight in the logarithm of the length; NaN beyond its ends."""
    if not curve or not curve[0][0] <= length <= curve[-1][0]:
        return np.nan
    lengths, qualities = zip(*curve, strict=True)
    return float(quality - np.interp(np.log(length), np.log(lengths), qualities))


def _saf_index(case: Case, preset: str) -> float:
    # The published scheme has no texture features.
    features = "pixels" if preset == "paper" else case.features
    result = saf_cli.segment(case.image, c=case.c, mask=case.mask, preset=preset, features=features, channels_last=True)
    return adjusted_rand_index(result.labels, case.truth)


def _at_its_best(peer: peers.Peer, cases: list[Case]) -> Rival | None:
    if not any(map(peer.suits, cases)):
        return None

    def index(case: Case, setting: dict[str, float]) -> float:
        return adjusted_rand_index(cached(peer.method, case.image, case.c, case.mask, **setting), case.truth)

    means = [np.mean([index(case, setting) for case in cases]) for setting in peer.grid]
    return Rival(max(means), peer.name, _describe(peer.grid[np.argmax(means)]))


def _describe(setting: dict[str, float]) -> str:
    return f" ({', '.join(f'{name} {value}' for name, value in setting.items())})" if setting else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--sets", nargs="+", help="the rows of the classes table (default: all)")
    parser.add_argument("--photos", nargs="+", default=PHOTOS, help="the BSDS500 numbers for the photos table")
    parser.add_argument("--presets", nargs="*", choices=PRESETS, default=PRESETS, help="give none for the peers alone")
    parser.add_argument("--skip-peers", action="store_true")
    options = parser.parse_args()

    cases, photos = load_cases(), load_photos()
    known = {case.set for case in cases} | {photo.name for photo in photos}
    if unknown := {*(options.sets or ()), *options.photos} - known:
        parser.error(f"no such set or photo: {', '.join(sorted(unknown))}")
    methods = options.presets, not options.skip_peers
    if "classes" in options.tables:
        classes_tables([case for case in cases if not options.sets or case.set in options.sets], *methods)
    if "regions" in options.tables:
        regions_table(photos, *methods)
    if "photos" in options.tables:
        photos_table([photo for photo in photos if photo.name in options.photos], *methods)


if __name__ == "__main__":
    main()
