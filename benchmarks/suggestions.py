"""Print what `saf suggest` gains over the default, and what it costs: python -m benchmarks.suggestions"""

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import saf_cli
from benchmarks.cases import Case, load_cases
from benchmarks.markdown import print_head, print_row
from benchmarks.scores import adjusted_rand_index

COLUMNS = [
    "Set",
    "Default",
    "Best suggestion",
    "Gain",
    "Its flags on the others",
    "Suggestions",
    "Time in default runs",
]
# Made of textures with known borders, so that the default, which compares values, has no chance.
MOSAICS = ("outex", "prague")


def _index(case: Case, options: dict[str, Any]) -> float:
    result = saf_cli.segment(case.image, mask=case.mask, channels_last=True, threads=1, **options)
    return adjusted_rand_index(result.labels, case.truth)


def _figures(cases: Sequence[Case]) -> list[float]:
    """Those of COLUMNS. The truth stands in for the person who picks."""
    known, picked, rows, seconds = dict[tuple[int, str], float](), [], [], np.zeros(2)
    for number, case in enumerate(cases):
        given: dict[str, Any] = {"c": case.c, "mask": case.mask, "channels_last": True, "threads": 1}
        times = [time.process_time()]
        for function in (saf_cli.segment, saf_cli.suggest):
            found = function(case.image, **given)
            times.append(time.process_time())
        seconds += np.diff(times)
        scores = [adjusted_rand_index(one.labels, case.truth) for one in found]
        known |= {(number, str(one.options)): score for one, score in zip(found, scores, strict=True)}
        picked.append(found[np.argmax(scores)].options)
        rows.append([scores[0], max(scores), len(found)])
    gains = []
    for source, options in enumerate(picked):
        for number, case in enumerate(cases):
            if number != source and case.c == cases[source].c:
                if (key := (number, str(options))) not in known:
                    known[key] = _index(case, options)
                gains.append(known[key] - rows[number][0])
    default, best, count = np.mean(rows, axis=0)
    return [default, best, best - default, np.mean(gains) if gains else np.nan, count, seconds[1] / seconds[0]]


def _print(name: str, figures: Sequence[float]) -> None:
    gains = ("–" if np.isnan(gain) else f"{gain:+.3f}" for gain in figures[2:4])
    print_row([name, *figures[:2], *gains, *(f"{figure:.1f}" for figure in figures[4:])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", help="default: all")
    cases, rows = [*load_cases(), *load_cases(listing="more.json")], {}
    names = parser.parse_args().sets or dict.fromkeys(case.set for case in cases)
    warnings.simplefilter("ignore")
    saf_cli.suggest(cases[0].image[:64, :64], c=2)  # loads the compiled code
    print_head("Mean adjusted Rand index, given the number of classes; CPU time on one thread", COLUMNS)
    for name in names:
        rows[name] = _figures([case for case in cases if case.set == name])
        _print(name, rows[name])
    _print("Mean", np.nanmean([*rows.values()], axis=0))
    if others := [row for name, row in rows.items() if name not in MOSAICS]:
        _print("Mean without the mosaics", np.nanmean(others, axis=0))


if __name__ == "__main__":
    main()
