"""The exposures of the images that a model is about to be learned from, so that its classes are not their exposures."""

from collections.abc import Sequence

import numpy as np

from saf_cli.clustering.kmeans import as_planes, nearest_centres
from saf_cli.clustering.search import search_centres
from saf_cli.features.sampling import spread_indices
from saf_cli.models.pixels.adaptation.ground import Follow, as_far_as_shown
from saf_cli.models.pixels.adaptation.probe import PROBED
from saf_cli.models.pixels.adaptation.profile import Histogram, Moments, Profile, unchanged, without_extremes
from saf_cli.models.pixels.adaptation.search import find_exposure, match_classes

_MOST_COMPARED = 12  # images, by which it is decided whether to align any
_CLEARLY_LIKELIER, _FLAT_SHARE = 0.15, 0.7  # nats per pixel, among this share of the pixels
_FAINT = 1.5  # the gain that an image would need
_CONTRADICTION = 0.15  # the share of the stroke pixels that an exposure must lose to another


def exposed(stats: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    return stats * exposure[0] + np.array([1, 0, 0])[:, None] * exposure[1]


def pooled(images: Sequence[np.ndarray]) -> np.ndarray:
    """About as many rows as one probe has, equally many from each image."""
    return np.concatenate([stats[spread_indices(len(stats), PROBED // len(images) + 1)] for stats in images])


def align(images: Sequence[np.ndarray], c: int, follow: Follow) -> list[np.ndarray]:
    """From the statistics of each image's probe, whatever their order.

    The image with the clearest classes leads at first, since a blank one has none to go by. Then all lead together.
    Nothing is changed unless c classes then explain the images clearly better, or any exposure is to be followed.
    """
    same, histograms = unchanged(images[0].shape[-1]), list(map(Histogram.of, images))
    order = _clearest_first(histograms)
    chosen = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_COMPARED)).astype(int)]
    few = [images[index] for index in chosen]
    leader = _cluster(few[0], c)
    exposures = np.array([find_exposure(leader, histograms[index], same[None], follow).exposure for index in chosen])
    # The model gets the exposure of a typical image, from which no other is far.
    gain, offset = exposures[np.argsort(np.log(exposures[:, 0]).mean(axis=1), kind="stable")[(len(few) - 1) // 2]]
    exposures = (exposures - [0 * offset, offset]) / gain
    aligned = _cluster(pooled(list(map(exposed, few, exposures))), c)
    found = np.array([find_exposure(aligned, one, same[None], follow).exposure for one in histograms])
    if follow is Follow.ANY:
        return list(found)
    if _likelihood(few, list(found[chosen]), c) < _likelihood(few, [same] * len(few), c) + _CLEARLY_LIKELIER:
        return [same] * len(images)
    return list(found)


def withheld_from(images: Sequence[np.ndarray], c: int, follow: Follow) -> list[float]:
    """For each of some aligned images, `Guess.withheld` against the clearest one, or 0 unless it is fainter than that.

    A model that learned from all of them cannot tell that later, since its ground includes their faint objects.
    """
    same, histograms = unchanged(images[0].shape[-1]), list(map(Histogram.of, images))
    leader = _cluster(images[_clearest_first(histograms)[0]], c)

    def withheld(histogram: Histogram) -> float:
        faint = find_exposure(leader, histogram, same[None], Follow.ANY).exposure[0].max() > _FAINT
        return find_exposure(leader, histogram, same[None], follow).withheld if faint else 0.0

    return list(map(withheld, histograms))


def _clearest_first(histograms: Sequence[Histogram]) -> np.ndarray:
    return np.argsort([-one.whole.variance.sum() / np.square(one.whole.noise).sum() for one in histograms])


def _cluster(stats: np.ndarray, c: int) -> Profile:
    levels = without_extremes(stats[:, 0])
    planes = as_planes(((levels - levels.mean(axis=0)) / (levels.std() or 1)).astype(np.float32))
    labels = nearest_centres(planes, search_centres(planes, c)[0])[0][: len(levels)]
    return Profile.fit(levels, labels, Histogram.of(stats))


def _likelihood(images: Sequence[np.ndarray], exposures: Sequence[np.ndarray], c: int) -> float:
    """The mean under c classes, each image with shares of its own. Pixels on edges are left out, since a class for
    those would make up for one that is missing."""
    flat = [stats[np.argsort(stats[:, 1].sum(axis=1))[: int(_FLAT_SHARE * len(stats)) + 1]] for stats in images]
    profile = _cluster(pooled(list(map(exposed, flat, exposures))), c)
    return float(np.mean([profile.settle(*pair)[1] for pair in zip(map(Histogram.of, flat), exposures, strict=True)]))


def align_by_strokes(
    images: Sequence[np.ndarray], strokes: Sequence[np.ndarray], classes: Sequence[np.ndarray], follow: Follow
) -> list[np.ndarray]:
    """From the statistics of each image's probe and of its stroke pixels, and the classes of those.

    The image with most classes leads, and each other is matched with those before it. A few strokes say little about an
    exposure, so they decide only where they contradict what the whole image suggests. Where the ground does not bear
    them out, they teach that dimmer objects belong to the class.
    """
    same, c = unchanged(images[0].shape[-1]), 1 + max(int(own.max()) for own in classes)
    exposures, order = [same] * len(images), np.argsort([-len(np.unique(own)) for own in classes], kind="stable")
    for done, index in enumerate(order[1:], 1):
        before = order[:done][:_MOST_COMPARED]
        marked = np.concatenate([exposed(strokes[one], exposures[one]) for one in before])
        labels = np.concatenate([classes[one] for one in before])
        if not (shared := np.isin(classes[index], labels)).any():
            continue
        whole = pooled([exposed(images[one], exposures[one]) for one in before])
        drawn = Profile.fit(marked[:, 0], labels, seen := Histogram.of(whole))
        profile = Profile.fit(whole[:, 0], drawn.classify(whole[:, 0]), seen)
        histogram = Histogram.of(images[index])
        suggested = find_exposure(profile, histogram, same[None], follow).exposure
        own, truth = strokes[index][shared], classes[index][shared]
        both = (
            Moments(*(part[np.unique(truth)] for part in _moments(stats, ids, c)))
            for stats, ids in ((marked, labels), (own, truth))
        )
        rivals = [suggested, same, as_far_as_shown(np.array(match_classes(*both)), profile, histogram, follow)]
        right = [np.unique(labels)[drawn.classify(exposed(own, one)[:, 0])] == truth for one in rivals]
        scores = np.array([np.mean([hits[truth == label].mean() for label in np.unique(truth)]) for hits in right])
        exposures[index] = rivals[np.argmax(scores >= scores.max() - _CONTRADICTION)]
    return exposures


def _moments(stats: np.ndarray, classes: np.ndarray, c: int) -> Moments:
    """Each class counts alike, since strokes say nothing about the shares."""
    wholes = [Histogram.of(stats[classes == label] if label in classes else stats).whole for label in range(c)]
    return Moments(*map(np.array, zip(*wholes, strict=True)))._replace(pixels=np.full(c, PROBED))
