"""Print how many nuclei --objects finds, with and without --split: python -m benchmarks.counting"""

import numpy as np
from skimage.measure import label

import saf_cli
from benchmarks.cases import load_cases
from benchmarks.markdown import table

MIN_SIZE = 20


def main() -> None:
    rows = []
    for case in (case for case in load_cases() if case.set == "nuclei"):
        result = saf_cli.segment(case.image, c=2, channels_last=True)
        counts = [np.sum(result.objects(min_size=MIN_SIZE, split=split).table["label"] == 2) for split in (False, True)]
        true_sizes = np.bincount(label(case.truth == 1, connectivity=1).ravel())[1:]
        rows.append([case.name, *counts, np.sum(true_sizes >= MIN_SIZE)])
    rows.append(["All", *np.sum([row[1:] for row in rows], axis=0)])
    columns = ["Image", "`--objects`", "With `--split`", "Connected parts of the truth"]
    print(table(f"Nuclei of at least {MIN_SIZE} pixels", columns, rows))


if __name__ == "__main__":
    main()
