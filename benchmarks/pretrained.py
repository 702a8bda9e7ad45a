"""Print the accuracy of --features pretrained beside its peers: python -m benchmarks.pretrained"""

import argparse
import warnings

import numpy as np
from skimage.transform import resize

import saf_cli
from benchmarks.cache import cached
from benchmarks.cases import Case, load_cases
from benchmarks.folders import GROUPS, forest, pairs
from benchmarks.guided import forest as drawn_forest
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import NOT_SCORED, adjusted_rand_index
from saf_cli.features.network.embedding import Embedding
from saf_cli.features.scaling import Scaling
from saf_cli.options import DEFAULT_NETWORK
from saf_cli.picture import Picture

Sets = dict[str, list[Case]]
_MOST_MARKED = 5000  # pixels that CatBoost learns from


def network_features(image: np.ndarray, network: str) -> np.ndarray:
    """Those that saf gets, on their cells."""
    picture = Picture(image)
    return Embedding.fit([picture], network, Scaling.fit([picture], robust=True), None).cells(picture).values


def _enlarged(scores: np.ndarray, cells: np.ndarray, image: np.ndarray) -> np.ndarray:
    return resize(scores.reshape(*cells.shape[:2], -1), image.shape[:2], order=1).argmax(axis=-1)


def convpaint(image: np.ndarray, strokes: np.ndarray, others: np.ndarray, network: str) -> np.ndarray:
    """Convpaint's recipe: CatBoost on the last layer's features at the strokes. Its scores are enlarged smoothly."""
    from catboost import CatBoostClassifier

    drawn, unseen = (np.split(network_features(one, network), 4, axis=-1)[-1] for one in (image, others))
    y, x = (axis[:: 1 + len(axis) // _MOST_MARKED] for axis in np.nonzero(strokes))
    marked = np.column_stack([y * drawn.shape[0] // len(image), x * drawn.shape[1] // image.shape[1], strokes[y, x]])
    marked, counts = np.unique(marked, axis=0, return_counts=True)
    model = CatBoostClassifier(iterations=100, depth=5, learning_rate=0.1, verbose=False, allow_writing_files=False)
    model.fit(drawn[marked[:, 0], marked[:, 1]].astype(np.float32), marked[:, 2], sample_weight=counts)
    return _enlarged(model.predict_proba(unseen.reshape(-1, unseen.shape[-1]).astype(np.float32)), unseen, others)


def k_means(image: np.ndarray, c: int, network: str) -> np.ndarray:
    from sklearn.cluster import KMeans

    cells = network_features(image, network)
    rows = cells.reshape(-1, cells.shape[-1]).astype(np.float32)
    return _enlarged(-KMeans(c, n_init=3, random_state=0).fit_transform(rows), cells, image)


def _table(title: str, columns: list[str], scores: dict[str, list[list[float]]]) -> None:
    print_head(title, ["Set", *columns])
    means = {name: np.mean(rows, axis=0) for name, rows in scores.items()}
    for name, row in means.items():
        print_row([name, *row])
    more = [name for name in means if name in GROUPS["more.json"]]
    for label, names in (("Mean of `truth/`", means.keys() - more), ("Mean of `more/`", more)):
        if names:
            print_row([label, *np.mean([means[name] for name in names], axis=0)])


def folders_table(sets: Sets, network: str, peers: bool) -> None:
    scores: dict[str, list[list[float]]] = {name: [] for names in GROUPS.values() for name in names if name in sets}
    for name, rows in scores.items():
        for drawn, others in pairs(sets[name], [0, len(sets[name]) // 2]):
            given = {"masks": [drawn.mask], "scribbles": drawn.scribbles, "channels_last": True}
            models = [saf_cli.fit(drawn.image, features="pretrained", network=network, **given)]
            models += [saf_cli.fit(drawn.image, **given)] if peers else []
            for case in others:
                found = [model.predict(case.image, mask=case.mask, channels_last=True).labels for model in models]
                if peers:
                    found.append(cached(convpaint, drawn.image, drawn.scribbles, case.image, network))
                    found += [cached(forest, drawn.image, drawn.scribbles, case.image, even) for even in (False, True)]
                rows.append([adjusted_rand_index(labels, case.truth) for labels in found])
    columns = ["Pretrained", "saf without it", "Convpaint's recipe", "Forest", "Forest, standardised"]
    _table("Strokes on a set's first or middle image: the next three", columns if peers else columns[:1], scores)


def strokes_table(sets: Sets, network: str, peers: bool) -> None:
    def score(case: Case) -> list[float]:
        given = {"mask": case.mask, "scribbles": case.scribbles, "channels_last": True}
        found = [saf_cli.segment(case.image, features="pretrained", network=network, **given).labels]
        if peers:
            found += [saf_cli.segment(case.image, **given).labels]
            found += [cached(convpaint, case.image, case.scribbles, case.image, network)]
            found += [cached(drawn_forest, case.image, case.scribbles)]
        return [adjusted_rand_index(labels, np.where(case.scribbles, NOT_SCORED, case.truth)) for labels in found]

    columns = ["Pretrained", "saf without it", "Convpaint's recipe", "Forest"]
    scores = {name: list(map(score, cases)) for name, cases in sets.items()}
    _table("The image that was drawn on", columns if peers else columns[:1], scores)


def unguided_table(sets: Sets, network: str, peers: bool) -> None:
    def score(case: Case) -> list[float]:
        given = {"mask": case.mask, "c": case.c, "channels_last": True}
        found = [saf_cli.segment(case.image, features="pretrained", network=network, **given).labels]
        if peers:
            found += [saf_cli.segment(case.image, features=case.features, **given).labels]
            found += [cached(k_means, case.image, case.c, network)]
        return [adjusted_rand_index(labels, case.truth) for labels in found]

    columns = ["Pretrained", "saf without it", "k-means on the same features"]
    scores = {name: list(map(score, cases)) for name, cases in sets.items() if name != "grabcut-detailed"}
    _table("Without strokes", columns if peers else columns[:1], scores)


def main() -> None:
    tables = {"folders": folders_table, "strokes": strokes_table, "unguided": unguided_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables))
    parser.add_argument("--sets", nargs="+", help="default: all")
    parser.add_argument("--network", default=DEFAULT_NETWORK)
    parser.add_argument("--skip-peers", action="store_true")
    options, sets = parser.parse_args(), Sets()
    for case in (case for listing in GROUPS for case in load_cases(guided=True, listing=listing)):
        if case.set in (options.sets or [case.set]):
            sets.setdefault(case.set, []).append(case)
    warnings.simplefilter("ignore", UserWarning)
    for name in options.tables:
        tables[name](sets, options.network, not options.skip_peers)


if __name__ == "__main__":
    main()
