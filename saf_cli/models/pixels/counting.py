"""--c auto: how many classes some pictures hold.

It is the count of the shortest description, if that leaves only noise; or else the number of clear modes. Otherwise
each count, up to one more than there are modes, is tried with the features that the default would choose for it, and
is scored by terms of criterion.py:

    information − 0.25 log(boundary share) − 0.8 log(count)

A class that is really there explains much and adds little boundary. One that slices a slope or the noise does not.
Where noise hides the edges, the modes and the description may miss faint classes, and so give only a least count.
If they give none, a count wins at which the information levels off for good.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saf_cli.features.sampling import count_values
from saf_cli.features.texture import describe
from saf_cli.models.pixels.criterion import NO_BOUNDARY
from saf_cli.models.pixels.default import Decision
from saf_cli.models.pixels.extractors.values import Values
from saf_cli.models.pixels.fitting import fit_extractors
from saf_cli.models.pixels.plan import plan_for
from saf_cli.models.pixels.trials import Candidate, Trials, best_features, feature_candidates
from saf_cli.options import MOST_CLASSES, Options
from saf_cli.picture import Picture

COUNTS = range(2, MOST_CLASSES + 1)
_BOUNDARY_COST, _COUNT_COST = 0.25, 0.8
_LEVEL = 0.5  # nats for each unit of log(count), below which the information has levelled off
_LITTLE = 0.3  # nats
_FEWEST_EDGES = 100


class Count(NamedTuple):
    chosen: int
    runner_up: int


def choose_count(pictures: Sequence[Picture], options: Options) -> Count:
    """Of the options, only those count that say which features are compared. Of equals, the smaller count wins."""
    kept = {name: options[name] for name in ("features", "space", "flatten", "channels", "network")}
    options = Options(c=MOST_CLASSES, **kept)
    trials = Trials.on(pictures, options)
    pictures = trials.pictures
    distinct = count_values([crop.pick(trials.base.channels) for crop in trials.crops], MOST_CLASSES + 1)
    if options.by_value and distinct <= MOST_CLASSES:
        return _ranked([-abs(c - distinct) for c in COUNTS])
    if trials.is_blank:
        return Count(1, 2)
    most, clear, telling = _plain_count(trials) if options.by_value else (0, None, False)
    if options.by_value and not clear and (thinned := trials.thinned()) and (found := _plain_count(thinned))[1]:
        most, clear, telling = found
    if clear and telling:
        return _ranked([-abs(c - clear - 0.1) for c in COUNTS])
    if options.features == "texture":
        from saf_cli.clustering.spatial import score_counts  # loads SciPy, which is slow

        mapping = Values.fit(pictures, options).mapping
        scores = score_counts([(describe(mapping(one).values, one.valid), one.mask) for one in pictures], COUNTS)
    elif options.by_value:
        scores = _score_values(trials.lit, clear or 0, most)
    else:
        described = fit_extractors(pictures, Decision(plan_for(options))).features.described()
        scores = _score_values(Trials(described, Options(c=MOST_CLASSES, space="raw", flatten="off")), 0, MOST_CLASSES)
    return _ranked(scores)


def _plain_count(trials: Trials) -> tuple[int, int | None, bool]:
    """The most that there may be; the count of the description or the modes; and whether enough edges show it."""
    most = 0
    for own, choice in trials.plain_choices():
        modes = own.modes(choice)
        clear, telling = modes.clear_count(MOST_CLASSES), len(modes.lengths) >= _FEWEST_EDGES
        most = max(most, modes.count + (not clear) if telling else MOST_CLASSES)
        if clear:
            break
    return most, _briefest_count(trials, most) or clear, telling


def _briefest_count(trials: Trials, most: int) -> int | None:
    """The count of the shortest description, if that leaves only noise."""
    if not trials.has_white_noise:
        return None
    leaders: list[Candidate] = []
    for c in COUNTS[: max(most - 1, 1)]:
        best, description = trials.shortest([*leaders, *trials.plain_candidates(c, always_both=True)])
        if best.c < c - 1:
            break
        leaders = [best]
    return best.c if description.leave_noise else None


def _ranked(scores: Sequence[float]) -> Count:
    return Count(*(COUNTS[index] for index in np.argsort(np.negative(scores), kind="stable")[:2]))


def _score_values(trials: Trials, least: int, most: int) -> list[float]:
    counts = COUNTS[: max(most - 1, 2)]
    candidates = feature_candidates(trials)
    tried = {choice: [trials(choice, c) for c in counts] for choice in candidates}
    each = [dict(zip(candidates, terms, strict=True)) for terms in zip(*tried.values(), strict=True)]
    best = [terms[best_features(candidates, terms.__getitem__)] for terms in each]
    _, log_shares, information, _ = np.transpose(best)
    scores = information - _BOUNDARY_COST * log_shares - _COUNT_COST * np.log(counts)
    enough = np.argmax(information - _LEVEL * np.log(counts))
    levels_off = counts == COUNTS and information.max() - information[enough] < _LITTLE
    if not least and levels_off and counts[enough] <= MOST_CLASSES // 2:
        scores[enough] = np.inf
    scores[: max(least - counts.start, 0)] = -np.inf
    return np.where([terms == NO_BOUNDARY for terms in best], -np.inf, scores).tolist()
