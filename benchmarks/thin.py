"""Print the accuracy of saf on cracks, vessels and the other sets of more.json: python -m benchmarks.thin"""

import argparse
import json
import warnings

import numpy as np

import saf_cli
from benchmarks.cases import Case, data_folder, load_cases
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import NOT_SCORED, adjusted_rand_index

COLUMNS = ["Set", "Default", "--features lines", "Best rival", "With strokes", "Best forest", "Default took lines"]


def _scores(case: Case) -> list[float]:
    """The index of the default, of lines and of strokes; and 1 if the default took lines."""
    assert case.scribbles is not None
    given = {"mask": case.mask, "channels_last": True}
    default = saf_cli.segment(case.image, c=case.c, **given)
    lines = saf_cli.segment(case.image, c=case.c, features="lines", **given)
    guided = saf_cli.segment(case.image, scribbles=case.scribbles, **given)
    return [
        adjusted_rand_index(default.labels, case.truth),
        adjusted_rand_index(lines.labels, case.truth),
        adjusted_rand_index(guided.labels, np.where(case.scribbles > 0, NOT_SCORED, case.truth)),
        default.options.features == "lines",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", help="default: all")
    cases, rows = load_cases(guided=True, listing="more.json"), []
    listed = json.loads((data_folder() / "rivals.json").read_text())
    names = parser.parse_args().sets or dict.fromkeys(case.set for case in cases)
    print_head("Mean adjusted Rand index; the rivals as listed with the data, at their best setting", COLUMNS)
    warnings.simplefilter("ignore", UserWarning)
    for name in names:
        scores = np.array([_scores(case) for case in cases if case.set == name])
        default, lines, guided, _ = scores.mean(axis=0)
        forest = max(score for rival, score in listed["guided"][name].items() if rival.startswith("forest"))
        rows.append([default, lines, max(listed["images"][name].values()), guided, forest])
        print_row([name, *rows[-1], f"{scores[:, -1].sum():.0f} of {len(scores)}"])
    print_row(["Mean", *np.mean(rows, axis=0), "–"])


if __name__ == "__main__":
    main()
