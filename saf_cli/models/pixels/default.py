"""What the default decides before the flow runs. `decide` is all of it, from top to bottom."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from saf_cli.features.channels import channel_indices
from saf_cli.features.illumination import with_illumination
from saf_cli.features.orientation import upright
from saf_cli.features.sampling import count_values
from saf_cli.models.pixels.extractors.values import SelectedValues, Values, as_given
from saf_cli.models.pixels.line_detection import calls_for_lines
from saf_cli.models.pixels.modes import Grouping
from saf_cli.models.pixels.outliers import Outliers, is_aside
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.pixels.selection import (
    Choice,
    Trials,
    best_candidate,
    feature_candidates,
    is_grey,
    sample_crops,
    unevenly_lit,
)
from saf_cli.options import MOST_CLASSES, Options
from saf_cli.picture import Picture

_BLANK = "it shows no edges, only noise and shading, so it has one class; `saf suggest` looks for fainter ones"
_SPECKS = "one class is only a few specks, while the rest has structure; `saf suggest` shows other readings"
_SMOOTH, _ON_EDGES = 1.0, 1.6  # edge contrast: the most of a smooth random field, and the least of clear classes
_LARGE = 0.5  # of an equal share


@dataclass(frozen=True)
class Decision:
    """The plan to follow, and its `values` unless they are as the options say. With `levels`, the classes are
    known, and have these features. A `blank` image has one class."""

    plan: Plan
    values: Values | None = None
    levels: np.ndarray = field(default_factory=lambda: np.empty(0))
    outliers: Outliers = field(default_factory=Outliers)
    blank: bool = False
    doubt: str | None = None

    @property
    def flattens(self) -> bool:
        return bool(self.values and self.values.choice.flattened)


def decide(pictures: Sequence[Picture], plan: Plan) -> Decision:
    options, c = plan.options, plan.options.c
    if not (plan.has_classes and not plan.guided and 1 < c <= MOST_CLASSES):
        return Decision(plan)
    pictures = prepared(pictures, options)
    trials = trials_on(pictures, options)
    if count_values(trials.crops, c + 1) <= c:
        return Decision(plan)
    if trials.is_blank:
        return Decision(plan, blank=True, doubt=_BLANK)
    if not plan.finds_classes:
        return Decision(plan)

    # The simplest reading in which the classes are clear wins, and nothing else is tried.
    by_levels = plan.method is PlanarFlow and options.by_value
    readings = plain_readings(pictures, trials, options) if by_levels else ()
    clear = next(((own, one, *found) for own, one in readings if (found := own.modes(one).clear_classes(c))), None)
    dust, doubt = Outliers(), None
    if plan.robust:
        labels = clear[2].labels if clear else trials.labels(Choice(smoothing="light"))
        specks, contrast = _find_specks(pictures, trials, labels, options)
        dust, doubt = (specks, None) if contrast > _ON_EDGES else (dust, _SPECKS if contrast > _SMOOTH else None)
    if clear and not dust:
        return replace(_at_levels(plan, *clear), doubt=doubt)

    if plan.for_lines and calls_for_lines(dust.clear_of(pictures), options):
        message = "Things stand out from an uneven ground, so saf takes --features lines; --space raw keeps the values."
        logging.getLogger("saf_cli").info(message, extra={"once": True})
        return Decision(plan.for_lines, outliers=dust)

    rest = trials_on(dust.clear_of(with_light(pictures, options)), options)
    best = best_candidate(feature_candidates(rest, options), rest)
    return Decision(plan, SelectedValues.chosen(rest.base, rest.crops, best, options), outliers=dust, doubt=doubt)


def _at_levels(plan: Plan, trials: Trials, choice: Choice, grouping: Grouping, kept: np.ndarray) -> Decision:
    """The `kept` labels of the grouping are the classes, and any others are dust."""
    smoothed = replace(choice, smoothing="none" if grouping.is_fine else "clear")
    values = SelectedValues.chosen(trials.base, trials.crops, smoothed, plan.options)
    dust = Outliers() if choice.flattened else trials.outliers(grouping.labels, kept)
    return Decision(plan, values, trials.levels(choice, grouping)[kept], dust)


def prepared(pictures: Sequence[Picture], options: Options) -> Sequence[Picture]:
    """Upright, so that a flipped image has the same luck with its samples; or with the light that was asked for."""
    return with_light(pictures, options) if options.flatten == "on" else list(map(upright, pictures))


def trials_on(pictures: Sequence[Picture], options: Options) -> Trials:
    return Trials(as_given(pictures, options)[0], sample_crops(pictures), options.c)


def plain_readings(pictures: Sequence[Picture], trials: Trials, options: Options) -> Iterator[tuple[Trials, Choice]]:
    """The values as they are, and then under even light. That is estimated only if it comes to it."""
    choice = replace(trials.simplest, flattened=options.flatten == "on")
    if options.space not in ("auto", "raw"):
        choice = replace(choice, space=options.space, whitened=not is_grey(trials.base, trials.crops))
    yield trials, choice
    if options.flatten == "auto" and unevenly_lit(pictures := with_light(pictures, options)):
        trials = trials_on(pictures, options)
        yield trials, replace(choice, flattened=True)
        yield trials, replace(choice, flattened=True, light=trials.light_response())


def with_light(pictures: Sequence[Picture], options: Options) -> Sequence[Picture]:
    channels = channel_indices(options.channels, pictures[0].channels)
    return [with_illumination(one, channels) for one in pictures] if options.flatten != "off" else pictures


def _find_specks(
    pictures: Sequence[Picture], trials: Trials, labels: np.ndarray, options: Options
) -> tuple[Outliers, float]:
    """The far specks that take one of these labels, and the edge contrast of the c large classes that the rest has
    without them, or 0. They are dust only if that is high."""
    present = np.flatnonzero(np.bincount(trials.lattice.gather(labels))).tolist()
    kept = [label for label in present if not is_aside(trials.lattice, labels, label)]
    if len(kept) >= options.c or not (specks := trials.outliers(labels, kept)):
        return Outliers(), 0.0
    rest, strong = trials_on(specks.clear_of(pictures), options), Choice(smoothing="strong")
    sizes = np.bincount(rest.lattice.gather(rest.labels(strong)), minlength=options.c)
    return specks, math.exp(rest(strong).log_contrast) if sizes.min() > _LARGE * sizes.mean() else 0.0
