"""How much the default's criterion owes to the sets that it was tuned on: python -m benchmarks.tuning

The criterion's weights and margins are tuned over a grid, with each set left out in turn, and scored on that set.
"""

import itertools
from collections.abc import Callable
from unittest.mock import patch

import numpy as np

from benchmarks.ablation import chosen_cases, index_of
from benchmarks.accuracy import AVERAGED_SETS
from benchmarks.cases import Case
from benchmarks.markdown import print_head, print_row
from saf_cli.models.pixels import default
from saf_cli.models.pixels.contracts import Choice
from saf_cli.models.pixels.criterion import RULE, Rule, ScoreTerms
from saf_cli.models.pixels.trials import best_candidate

GRID = [
    Rule(ScoreTerms(1.0, share, information, entropy), margin, smoothing_margin)
    for share, information, entropy, margin, smoothing_margin in itertools.product(
        (0.4, 0.5, 0.6), (0.5, 2 / 3, 1.0), (0.0, -1 / 3, -2 / 3), (0.02, 0.05, 0.1), (0.05, 0.1, 0.15, 0.2)
    )
]


def _run(case: Case, choose: Callable[..., Choice]) -> float:
    with patch.object(default, "best_candidate", choose):
        return index_of(case)


def indices(case: Case, rules: list[Rule]) -> list[float]:
    """The adjusted Rand index under each rule."""
    choices = []

    def choose_under_all(candidates, trials) -> Choice:
        choices.extend(best_candidate(candidates, trials, rule) for rule in rules)
        return choices[0]

    index = _run(case, choose_under_all)
    if not choices:  # the default has taken clear classes or lines
        return [index] * len(rules)
    scores = {choice: _run(case, lambda *_, choice=choice: choice) for choice in set(choices)}
    return [scores[choice] for choice in choices]


def main() -> None:
    cases = chosen_cases()
    sets = list(dict.fromkeys(case.set for case in cases))
    table = np.array([np.mean([indices(one, [RULE, *GRID]) for one in cases if one.set == name], 0) for name in sets])
    # Rules often tie, so a set is scored by the mean of the best twentieth.
    tuned = (
        np.argsort(-np.delete(table, row, 0)[:, 1:].mean(0), kind="stable")[: len(GRID) // 20]
        for row in range(len(sets))
    )
    columns = np.column_stack(
        [table[:, 0], [scores[1:][best].mean() for scores, best in zip(table, tuned, strict=True)]]
    )
    print_head("Mean adjusted Rand index where the criterion chooses", ["Set", "As shipped", "Left out of the tuning"])
    for name, row in zip(sets, columns, strict=True):
        print_row([name, *row])
    print_row(["Mean of nuclei to hyperspectral", *columns[np.isin(sets, AVERAGED_SETS)].mean(0)])


if __name__ == "__main__":
    main()
