"""What a model keeps so that it can follow other images, and the exposures of those that it is learned from."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from saf_cli.clustering.kmeans import as_planes, nearest_centres, search_centres
from saf_cli.features.sampling import spread_indices, spread_places, subsample
from saf_cli.features.scaling import Scaling
from saf_cli.models.pixels.adaptation.probe import PROBED, bands_of, below_zero, evened, probe_at
from saf_cli.models.pixels.adaptation.profile import Histogram, Moments, Profile, unchanged, without_extremes
from saf_cli.models.pixels.adaptation.search import Follow, Guess, as_far_as_shown, find_exposure, match
from saf_cli.models.pixels.contracts import Stored
from saf_cli.models.pixels.extractors.values import Values
from saf_cli.picture import Adaptation, Picture, Probe, count_valid

_SAME_SIZE = 1.1  # pixel sizes within this factor count as equal
_ZOOMS = (0.49, 8.2)  # a coarser image has lost too much of what the cues look at
_MOST_KNOWN = 16
_MOST_COMPARED = 12  # images, by which it is decided whether to align any
_CLEARLY_LIKELIER, _FLAT_SHARE = 0.15, 0.7  # nats per pixel, among this share of the pixels
_FAINT = 1.5  # the gain that an image would need
_CONTRADICTION = 0.15  # the share of the stroke pixels that an exposure must lose to another


@dataclass(frozen=True)
class Scaler:
    """Brings probes into a model's terms: the units of its `scaling`, these of its `count` `channels`, and even light
    if it `evens` that out."""

    scaling: Scaling
    count: int
    channels: tuple[int, ...] | None
    evens: bool

    @classmethod
    def of(cls, values: Values, count: int) -> Self:
        return cls(values.mapping.scaling, count, values.mapping.channels, values.choice.flattened)

    def stats(self, probe: Probe) -> np.ndarray:
        return (evened(probe) if self.evens else probe.stats) / self.scaling.unit(probe.dtype)

    def adaptation(self, exposure: np.ndarray, probe: Probe, zoom: float) -> Adaptation:
        """An exposure as it applies to all channels of a picture, in that one's units."""
        gain, offset = unchanged(self.count)
        picked = list(self.channels or range(self.count))
        gain[picked], offset[picked] = exposure[:, bands_of(len(picked))]
        return Adaptation(gain, offset * self.scaling.unit(probe.dtype), zoom)


@dataclass(frozen=True)
class Reference:
    """`known` has the exposures of the images that were drawn on, or else the one that changes nothing. `marks` has the
    mean level and slope of these images, by which one is recognised. `pixels` is the size of a typical learned image.
    `pixel_size` and `calibrated` are as in a probe. `withheld` has that of a guess for each image that was just learned
    from, by the bytes of its mark; it is not saved."""

    scaler: Scaler
    profile: Profile
    known: np.ndarray
    marks: np.ndarray
    pixels: int
    pixel_size: tuple[float, str] | None
    calibrated: bool
    withheld: Mapping[bytes, float] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        scaler: Scaler,
        pictures: Sequence[Picture],
        labels: Sequence[np.ndarray],
        exposures: dict[Probe, np.ndarray],
    ) -> Self:
        """From the pictures as they were learned from, their labels, and the exposures that their images were given."""
        levels, classes, total = [], [], count_valid(pictures)
        for picture, own in zip(pictures, labels, strict=True):
            places = spread_places(own, PROBED * int(np.count_nonzero(own)) // total + 1)
            probe = probe_at(picture.pick(scaler.channels), np.column_stack(np.unravel_index(places, own.shape)))
            levels.append(scaler.stats(replace(probe, light=picture.illumination))[:, 0])
            classes.append(own.ravel()[places])
        images, first = list(map(scaler.stats, exposures)), next(iter(exposures))
        aligned, drawn = list(map(exposed, images, exposures.values())), any(one.strokes for one in pictures)
        known = np.array([*exposures.values()] if drawn else [unchanged(images[0].shape[-1])])
        marks = np.array([_mark(stats) for stats in images[: len(known)]]) * (len(known) == len(images))
        known, marks = known[:_MOST_KNOWN], marks[:_MOST_KNOWN]
        pixels, calibrated = int(np.median([one.pixels for one in exposures])), any(one.calibrated for one in exposures)
        profile = Profile.fit(np.concatenate(levels), np.concatenate(classes), Histogram.of(pooled(aligned)))
        withheld = {}
        if len(images) > 1 and not drawn:
            parts = withheld_from(aligned, len(profile.shares), Follow.of("auto", scaler.scaling.dtype))
            withheld = {_mark(stats).tobytes(): part for stats, part in zip(images, parts, strict=True)}
        return cls(scaler, profile, known, marks, pixels, first.pixel_size, calibrated, withheld)

    def guess(self, probe: Probe, follow: Follow) -> Guess:
        """An image that was learned from keeps the exposure that it had then."""
        stats = self.scaler.stats(probe)
        same = np.isclose(self.marks, _mark(stats), rtol=1e-6, atol=0).all(axis=(1, 2))
        if same.any():
            return find_exposure(self.profile, Histogram.of(stats), Follow.ANY, self.known[same], part=1e-12)
        guess = find_exposure(self.profile, Histogram.of(stats), follow, self.known, probe.pixels / self.pixels)
        if follow is Follow.ANY:
            return guess
        return guess._replace(withheld=max(guess.withheld, self.withheld.get(_mark(stats).tobytes(), 0.0)))

    def to_arrays(self) -> dict[str, object]:
        rest = json.dumps([self.pixels, self.pixel_size, self.calibrated])
        return self.profile.to_arrays() | {"exposures": self.known, "exposure_marks": self.marks, "imaging": rest}

    @classmethod
    def from_arrays(cls, stored: Stored, scaler: Scaler) -> Self:
        stored.sizes["bands"] = int(bands_of(len(scaler.channels or range(scaler.count)))[-1]) + 1
        known, marks = (stored.real(name, "known", 2, "bands") for name in ("exposures", "exposure_marks"))
        pixels, size, calibrated = json.loads(str(stored.arrays["imaging"]))
        if known[:, 0].min() <= 0 or not 0 < pixels < np.inf or (size and not 0 < size[0] < np.inf):
            raise ValueError("its exposures or sizes are out of range")
        size = (float(size[0]), str(size[1])) if size else None
        profile = Profile.from_arrays(stored)
        # Release 0.3 did not take indices for calibrated.
        calibrated = calibrated or below_zero(profile.seen.levels, profile.seen.whole.noise, profile.seen.counts)
        return cls(scaler, profile, known.astype(float), marks, int(pixels), size, bool(calibrated))


def _mark(stats: np.ndarray) -> np.ndarray:
    return stats[:, :2].mean(axis=0)


def size_ratio(learned: tuple[float, str] | None, own: tuple[float, str] | None) -> float:
    """How many of an image's pixels are as wide as a learned one; 1 unless both sizes are known, and differ."""
    ratio = learned[0] / own[0] if learned and own and learned[1] == own[1] else 1.0
    return 1.0 if 1 / _SAME_SIZE <= ratio <= _SAME_SIZE else ratio


def zoom_for(learned: tuple[float, str] | None, own: tuple[float, str] | None) -> float:
    """That ratio, if the cues can follow it."""
    return ratio if _ZOOMS[0] <= (ratio := size_ratio(learned, own)) <= _ZOOMS[1] else 1.0


def find_exposures(scaler: Scaler, pictures: Sequence[Picture], c: int, follow: Follow) -> dict[Probe, np.ndarray]:
    """For the probe of each image that these pictures are parts of. If some have strokes, only those images count."""
    drawn: dict[Probe, list[tuple[np.ndarray, np.ndarray]]] = {}
    for picture in pictures:
        if picture.probe and picture.strokes and len(picture.strokes.places):
            kept = picture.strokes.take(spread_indices(len(picture.strokes.places), PROBED))
            probe = replace(probe_at(picture.pick(scaler.channels), kept.places), light=picture.illumination)
            drawn.setdefault(picture.probe, []).append((scaler.stats(probe), kept.classes))
    probes = list(drawn or dict.fromkeys(picture.probe for picture in pictures if picture.probe))
    images = list(map(scaler.stats, probes))
    if drawn:
        stats, classes = zip(*(map(np.concatenate, zip(*parts, strict=True)) for parts in drawn.values()), strict=True)
        return dict(zip(drawn, align_by_strokes(images, stats, classes, follow), strict=True))
    return dict(zip(probes, align(images, c, follow), strict=True))


def exposed(stats: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    return stats * exposure[0] + np.array([1, 0, 0])[:, None] * exposure[1]


def pooled(images: Sequence[np.ndarray]) -> np.ndarray:
    """About as many rows as one probe has, equally many from each image."""
    return np.concatenate([subsample(stats, PROBED // len(images) + 1) for stats in images])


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
    exposures = np.array([find_exposure(leader, histograms[index], follow).exposure for index in chosen])
    # The model gets the exposure of a typical image, from which no other is far.
    gain, offset = exposures[np.argsort(np.log(exposures[:, 0]).mean(axis=1), kind="stable")[(len(few) - 1) // 2]]
    exposures = (exposures - [0 * offset, offset]) / gain
    aligned = _cluster(pooled(list(map(exposed, few, exposures))), c)
    found = np.array([find_exposure(aligned, one, follow).exposure for one in histograms])
    if follow is Follow.ANY:
        return list(found)
    if _likelihood(few, list(found[chosen]), c) < _likelihood(few, [same] * len(few), c) + _CLEARLY_LIKELIER:
        return [same] * len(images)
    return list(found)


def withheld_from(images: Sequence[np.ndarray], c: int, follow: Follow) -> list[float]:
    """For each of some aligned images, `Guess.withheld` against the clearest one, or 0 unless it is fainter than that.

    A model that learned from all of them cannot tell that later, since its ground includes their faint objects.
    """
    histograms = list(map(Histogram.of, images))
    leader = _cluster(images[_clearest_first(histograms)[0]], c)

    def withheld(histogram: Histogram) -> float:
        faint = find_exposure(leader, histogram, Follow.ANY).exposure[0].max() > _FAINT
        return find_exposure(leader, histogram, follow).withheld if faint else 0.0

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
        suggested = find_exposure(profile, histogram, follow).exposure
        own, truth = strokes[index][shared], classes[index][shared]
        learned, found = (
            Moments(*(part[None, np.unique(truth)] for part in _moments(stats, ids, c)))
            for stats, ids in ((marked, labels), (own, truth))
        )
        rivals = [suggested, same, as_far_as_shown(np.vstack(match(learned, found)), profile, histogram, follow)]
        right = [np.unique(labels)[drawn.classify(exposed(own, one)[:, 0])] == truth for one in rivals]
        scores = np.array([np.mean([hits[truth == label].mean() for label in np.unique(truth)]) for hits in right])
        exposures[index] = rivals[np.argmax(scores >= scores.max() - _CONTRADICTION)]
    return exposures


def _moments(stats: np.ndarray, classes: np.ndarray, c: int) -> Moments:
    """Each class counts alike, since strokes say nothing about the shares."""
    wholes = [Histogram.of(stats[classes == label] if label in classes else stats).whole for label in range(c)]
    return Moments(*map(np.array, zip(*wholes, strict=True)))._replace(pixels=np.full(c, PROBED))
