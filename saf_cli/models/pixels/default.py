"""What the default decides before the flow runs. `decide` is all of it, from top to bottom."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from saf_cli.features.sampling import SAMPLE_PIXELS, count_values
from saf_cli.messages import flag, note
from saf_cli.models.pixels.contracts import Choice
from saf_cli.models.pixels.extractors.values import SelectedValues, Values
from saf_cli.models.pixels.line_detection import calls_for_lines
from saf_cli.models.pixels.modes import Grouping
from saf_cli.models.pixels.outliers import FEW, Outliers, are_hot, is_aside, is_ruled
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.pixels.trials import Candidate, Trials, best_candidate, feature_candidates
from saf_cli.neighborhoods.lattice import Lattice
from saf_cli.options import MOST_CLASSES
from saf_cli.picture import Picture

_BLANK = "it shows no edges, only noise and shading, so it has one class; `saf suggest` looks for fainter ones"
_SPECKS = "one class is only a few specks, while the rest has structure; `saf suggest` shows other readings"
_SMOOTH, _ON_EDGES = 1.0, 1.6  # edge contrast: the most of a smooth random field, and the least of clear classes
_GLANCE_PIXELS = 40_000
_UNEVEN = 1.3  # the factor by which the edges' heights vary, above which the light is looked at
_LARGE, _OUTWEIGHING = 0.5, 15  # against specks, a class needs this part of an equal share, or so many times their size


_Clear = tuple[Trials, Choice, Grouping, np.ndarray]  # and the labels that are kept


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
    # A glance at a few crops shows that most images are not blank, and often their classes.
    is_small = sum(math.prod(picture.shape) for picture in pictures) <= 2 * _GLANCE_PIXELS
    glance = Trials.on(pictures, options, SAMPLE_PIXELS if is_small else _GLANCE_PIXELS)
    if all(count_values(one, c + 1) <= c for one in (glance.crops, pictures)):
        return Decision(plan)
    by_levels = plan.method is PlanarFlow and options.by_value and plan.finds_classes
    if by_levels and not is_small and (decision := _at_a_glance(plan, glance)):
        return decision
    if glance.is_blank:
        return Decision(plan, blank=True, doubt=_BLANK)
    if not plan.finds_classes:
        return Decision(plan)

    # A plain reading wins, and nothing else is tried, unless it has given a class to dust.
    trials, plain, labels = _read_plainly(plan, glance) if by_levels else (glance.wide, None, None)
    dust, doubt = Outliers(), None
    if plan.robust:
        specks, contrast = _find_specks(trials, labels)
        if contrast > _SMOOTH and trials is not glance.wide:  # thinning hides the edges that tell dust from a class
            trials, plain = glance.wide, None
            specks, contrast = _find_specks(trials, None)
        dust, doubt = (specks, None) if contrast > _ON_EDGES else (dust, _SPECKS if contrast > _SMOOTH else None)
    if plain and not dust:
        return replace(plain, doubt=doubt)
    if by_levels and dust and (briefest := trials.without(dust).briefest):
        return replace(_like(plan, briefest[0]), outliers=dust)
    if plan.for_lines and calls_for_lines(dust.clear_of(glance.pictures), options):
        message = (
            f"Things stand out from an uneven ground, so saf takes {flag('features', 'lines')}; "
            f"{flag('space', 'raw')} keeps the values."
        )
        note(message, "once")
        return Decision(plan.for_lines, outliers=dust)

    rest = glance.wide.lit.without(dust)
    return Decision(plan, _values(rest, best_candidate(feature_candidates(rest), rest)), outliers=dust, doubt=doubt)


def _read_plainly(plan: Plan, glance: Trials) -> tuple[Trials, Decision | None, np.ndarray | None]:
    """The decision by clear classes or by the shortest description, if any, with its trials and its plane of labels."""
    trials, clear = _plainest(glance.wide)
    # More than noise in a part is so in all.
    if not (clear and clear[2].is_outlined) and (trials is not glance.wide or glance.briefest) and trials.briefest:
        return trials, _like(plan, trials.briefest[0]), trials.briefest[0].labels
    return (trials, _at_levels(plan, trials, *clear), clear[2].labels) if clear else (trials, None, None)


def _plainest(trials: Trials) -> tuple[Trials, _Clear | None]:
    """These trials, or thinned ones if only those read plainly; and the simplest reading with clear classes."""
    thinned: Trials | None = trials
    while thinned:
        c, choices = trials.options.c, thinned.plain_choices()
        readings = ((own, one, *found) for own, one in choices if (found := own.modes(one).clear_classes(c)))
        if (clear := next(readings, None)) and not clear[2].is_outlined:  # shading has modes too, but no outlines
            clear = next((other for other in readings if other[2].is_outlined), clear)
        if clear or (thinned is not trials and thinned.saves):
            return thinned, clear
        thinned = thinned.thinned()
    return trials, None


def _at_a_glance(plan: Plan, glance: Trials) -> Decision | None:
    """More pixels would show no more if the glance has c classes, none of them rare, and no further mode."""
    c, (_, choice) = plan.options.c, next(glance.plain_choices())
    if (modes := glance.modes(choice)).count > c:
        return None
    if modes.count == c and (found := modes.clear_classes(c)):
        if not _are_common(glance.lattice, found[0].labels, c):
            return None
        if found[0].is_outlined or len(glance.at_levels(choice, found[0])) == 1:  # the smoothing is not in question
            return _at_levels(plan, glance, glance, choice, *found)
    if (best := glance.saves) and _are_common(glance.lattice, best.labels, c):
        return _like(plan, best)
    return None


def _are_common(lattice: Lattice, labels: np.ndarray, c: int) -> bool:
    """Even without the quarter of the crops that have most of each label, since a few may have met dust by chance."""
    crops = [(one, view) for one, view in zip(lattice.pictures, lattice.views(labels), strict=True) if not one.sought]
    sizes = np.array([np.bincount(one.gather(view), minlength=c) for one, view in crops]).reshape(-1, c)
    left = np.sort(sizes, axis=0)[: len(crops) * 3 // 4].sum(axis=0)
    return bool((left > FEW * sizes.sum()).all()) and not any(is_aside(lattice, labels, label) for label in range(c))


def _like(plan: Plan, candidate: Candidate) -> Decision:
    own, choice, _, _, grouping = candidate
    return Decision(plan, _values(own, choice), own.levels(choice, grouping) if grouping else np.empty(0))


def _at_levels(
    plan: Plan, plain: Trials, trials: Trials, choice: Choice, grouping: Grouping, kept: np.ndarray
) -> Decision:
    """The `kept` labels of the grouping are the classes, and any others are dust. `plain` trials have no light."""
    # Objects may be clear and yet fade with the light. An outline at one level would then shrink the dim ones.
    if grouping.unevenness > _UNEVEN and plan.options.flatten == "auto":
        own, even = plain.evened(choice)
        if (found := own.modes(even).clear_classes(plan.options.c)) and found[0].unevenness ** 2 < grouping.unevenness:
            trials, choice, (grouping, kept) = own, even, found
    rivals = trials.at_levels(choice, grouping)
    best = trials.shortest(rivals)[0] if len(rivals) > 1 else rivals[0]
    dust = Outliers() if choice.flattened else trials.outliers(grouping.labels, kept)
    return Decision(plan, _values(trials, best.choice), trials.levels(choice, grouping)[kept], dust)


def _values(trials: Trials, choice: Choice) -> Values:
    return SelectedValues.chosen(trials.base, trials.crops, choice, trials.options)


def _find_specks(trials: Trials, labels: np.ndarray | None) -> tuple[Outliers, float]:
    """The far specks that take one of the labels, and the edge contrast of the c classes that the rest has without
    them, or 0. They are dust only if that is high. For hot pixels it is infinite."""
    labels = trials.labels(Choice(smoothing="light")) if labels is None else labels
    c, present = trials.options.c, np.flatnonzero(np.bincount(trials.lattice.gather(labels))).tolist()
    kept = [label for label in present if not is_aside(trials.lattice, labels, label)]
    if len(kept) >= c or not (specks := trials.outliers(labels, kept)):
        return Outliers(), 0.0
    rest, strong = trials.without(specks), Choice(smoothing="strong")
    if len(kept) > 1 and rest.has_white_noise:  # the edges of the other classes would hide a cut through noise
        lengths = [rest.coder(plane).length for plane in (rest.labels(strong), rest.run(strong, len(kept)))]
        if lengths[1] <= lengths[0]:
            return specks, 0.0
    if are_hot(trials.lattice, spots := ~np.isin(labels, kept)) and not rest.is_blank:
        return specks, math.inf
    sizes = np.bincount(rest.lattice.gather(labels := rest.labels(strong)), minlength=c)
    # A small class counts only if it is flat, unlike a glow around the specks or the peaks of a mottled ground.
    is_flat, few = rest.is_flat(labels), np.count_nonzero(trials.lattice.gather(spots))
    if sizes.min() <= _LARGE * sizes.mean() and not (is_flat and sizes.min() > _OUTWEIGHING * few):
        return specks, 0.0
    contrast = math.exp(rest(strong).log_contrast)
    # Scan lines and the seams of a mosaic have edges too, but are ruled and of many levels.
    seamed = contrast > _ON_EDGES and is_ruled(rest.lattice, labels) and not is_flat
    return specks, _ON_EDGES if seamed else contrast
