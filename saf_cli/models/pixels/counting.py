"""--c auto: how many classes some pictures hold.

Each count is tried with the features that the default would choose for it, and is scored by terms of criterion.py:

    information − 0.25 log(boundary share) − 0.6 log(count)

A class that is really there explains much and adds little boundary. One that slices a slope or the noise does not.
Where the information levels off early and for good, that count wins, however fine its classes are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.features.illumination import with_illumination
from saf_cli.features.sampling import count_values
from saf_cli.models.pixels.criterion import NO_BOUNDARY
from saf_cli.models.pixels.extractors.values import SelectedValues, Values
from saf_cli.models.pixels.fitting import fit_extractors
from saf_cli.models.pixels.outliers.drawn import find_drawn
from saf_cli.models.pixels.plan import plan_for
from saf_cli.models.pixels.selection import Trials, best_features, feature_candidates
from saf_cli.options import MOST_CLASSES, Options
from saf_cli.picture import Picture

COUNTS = range(2, MOST_CLASSES + 1)
_BOUNDARY_COST, _COUNT_COST = 0.25, 0.6
_LEVEL = 0.5  # nats for each unit of log(count), below which the information has levelled off
_LITTLE = 0.3  # nats


class Count(NamedTuple):
    chosen: int
    runner_up: int


def choose_count(pictures: Sequence[Picture], options: Options) -> Count:
    """Of the options, only those count that say which features are compared. Of equals, the smaller count wins."""
    kept = {name: options[name] for name in ("features", "space", "flatten", "channels", "network")}
    options = Options(c=MOST_CLASSES, **kept)
    pictures = find_drawn(pictures, options).clear_of(pictures)
    if options.flatten == "on":
        pictures = [with_illumination(one, channel_indices(options.channels, one.channels)) for one in pictures]
    if options.features == "texture":
        from saf_cli.clustering.spatial import score_counts  # these two load SciPy, which is slow
        from saf_cli.features import texture

        mapping = Values.fit(pictures, options).mapping
        scores = score_counts(
            [(texture.describe(mapping(one).values, one.valid), one.valid) for one in pictures], COUNTS
        )
    elif options.by_value:
        scores = _score_values(pictures, options)
    else:
        described = fit_extractors(pictures, plan_for(options)).features.described()
        scores = _score_values(described, Options(c=MOST_CLASSES, space="raw", flatten="off"))
    return Count(*sorted(COUNTS, key=lambda c: -scores[c - COUNTS.start])[:2])


def _score_values(pictures: Sequence[Picture], options: Options) -> list[float]:
    base, _, crops = SelectedValues.sample(pictures, options)
    distinct = count_values([crop.pick(base.channels) for crop in crops], MOST_CLASSES + 1)
    if distinct <= MOST_CLASSES:
        return [-abs(c - distinct) for c in COUNTS]
    candidates, trials = feature_candidates(base, crops, options), Trials(base, crops, MOST_CLASSES)
    tried = {choice: [trials.run(choice, c) for c in COUNTS] for choice in candidates}
    each = [dict(zip(candidates, terms, strict=True)) for terms in zip(*tried.values(), strict=True)]
    best = [terms[best_features(candidates, terms.__getitem__)] for terms in each]
    _, log_shares, information, _ = np.transpose(best)
    scores = information - _BOUNDARY_COST * log_shares - _COUNT_COST * np.log(COUNTS)
    enough = int(np.argmax(information - _LEVEL * np.log(COUNTS)))
    if COUNTS[enough] <= MOST_CLASSES // 2 and information.max() - information[enough] < _LITTLE:
        scores[enough] = np.inf
    return np.where([terms == NO_BOUNDARY for terms in best], -np.inf, scores).tolist()
