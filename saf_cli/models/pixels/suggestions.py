"""Several fair segmentations of some images: which settings are tried, and which of their results are worth a look."""

import csv
import io
import itertools
import string
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from saf_cli.errors import OptionError
from saf_cli.features.sampling import subsample
from saf_cli.flow.callbacks import Progress, part_of
from saf_cli.measure.agreement import adjusted_rand_index
from saf_cli.models.contract import Model, renamed
from saf_cli.models.pixels.fitting import Fit
from saf_cli.options import DEFAULT_NETWORK, MOST_CLASSES, Options

_MOST_SUGGESTIONS = 9
_ALIKE = 0.9  # the adjusted Rand index above which two results count as one
_NEARLY_ALL = 0.9995  # a class with this share leaves nothing to see
_COMPARED_PIXELS = 30_000
_WIDE = 15  # the window of the smoother results
_SPACES = {"chroma": "Colour, not brightness", "log": "Dim things too", "raw": "Plain values"}

Settings = dict[str, Any]
# Any few classes of a blank image would be one again, but a palette of shades divides it all the same.
_SHADES: list[tuple[str, Settings]] = [
    ("Shades merged", {"c": MOST_CLASSES + 1}),
    ("Shades merged, smoother", {"c": MOST_CLASSES + 1, "neigh": _WIDE}),
]


@dataclass(frozen=True)
class Proposal:
    """The `settings` are keywords of `segment`. There is a run for each image, from before any labels were merged."""

    title: str
    settings: Settings
    runs: Sequence[Fit]

    def result(self, index: int) -> tuple[Model, np.ndarray]:
        """An image's model and labels. As in fitting, labels stay unnamed and apart unless all were found."""
        (model, prediction), names = self.runs[index], self.settings.get("names", ())
        if len(names) == len(model.prototypes):
            model = renamed(model, names, "merge_names" in self.settings)
        return model, model.classes_of(prediction.labels)


def as_flags(settings: Mapping[str, Any]) -> list[str]:
    """The words of a command line."""
    words = []
    for name, value in settings.items():
        if isinstance(value, tuple):
            csv.writer(text := io.StringIO(), lineterminator="").writerow(value)
            value = text.getvalue()
        spelled = "--" + name.replace("_", "-")
        words += [spelled] if value is True else [spelled, str(value)]
    return words


def check_count(c: int) -> None:
    if c == 1:
        raise OptionError("one class can be read in only one way; ask for at least two")


def plain(given: Options) -> Options:
    """Those of the default. The network is only one more thing to try."""
    return replace(given, features="pixels", network=None)


def hungriest(given: Options) -> Options:
    """Those of the run that needs the most memory."""
    return given if given.network else replace(given, features="texture")


def suggest(
    run: Callable[[Options, Progress | None], Sequence[Fit]],
    given: Options,
    names: tuple[str, ...],
    progress: Progress | None,
) -> list[Proposal]:
    """The default, and the results that differ clearly from all before them, the likeliest first.

    `run` labels each image.
    """
    named = {"names": names} if names else {}
    proposals = [Proposal("Default", {"c": given.c} | named, run(plain(given), part_of(progress, 0, 0.2)))]
    c, models = max(given.c, 2), [model for model, _ in proposals[0].runs]
    trials = list(_trials(models, given)) if any(len(model.prototypes) > 1 for model in models) else _SHADES
    rest = part_of(progress, 0.2, 1)
    for done, (title, changes) in enumerate(trials):
        settings, within = dict[str, Any](c=c) | changes, part_of(rest, done / len(trials), (done + 1) / len(trials))
        runs = run(replace(plain(given), **settings), within)
        if settings["c"] <= c:
            proposals.append(Proposal(title, settings | named, runs))
            continue
        for classes in _merges(settings["c"], c):
            merged = tuple((names or string.ascii_lowercase)[index] for index in classes)
            proposals.append(Proposal(title, settings | {"names": merged, "merge_names": True}, runs))
    return _unlike(sorted(proposals, key=_rank))


def _trials(defaults: Sequence[Model], given: Options) -> Iterator[tuple[str, Settings]]:
    """Titles and settings. Each costs about as much as the default, so even light and a further class share one.

    Another window costs little right after the same settings without it.
    """
    c, taken, wide = given.c, defaults[0].options, {"neigh": _WIDE}
    yield "Smoother", wide
    if given.network:
        network = {} if given.network == DEFAULT_NETWORK else {"network": given.network}
        yield "Network", {"features": "pretrained"} | network
    yield "Texture", {"features": "texture"}
    coloured = all(len(one.options.channels or "rgb") > 1 and np.ptp(one.prototypes, axis=1).any() for one in defaults)
    own = "raw" if taken.space == "chroma" and not coloured else taken.space
    if taken.features == "lines":
        other = "raw"
    else:
        other = next(space for space in _SPACES if space != own and (coloured or space != "chroma"))
        yield "Lines", {"features": "lines"}
    yield _SPACES[other], {"space": other}
    yield f"{_SPACES[other]}, smoother", {"space": other} | wide
    if defaults[0].flattens:
        yield "Light as it is", {"space": own, "flatten": "off"}
    if c < MOST_CLASSES:
        more = {"c": c + 1, "space": own, "flatten": "on"}
        yield "Even light, two classes merged", more
        yield "Even light, two classes merged, smoother", more | wide
    if c <= 3:
        yield "Lines, two classes merged", {"c": c + 1, "features": "lines"}


def _merges(labels: int, c: int) -> list[tuple[int, ...]]:
    """Ways to make c classes of so many labels: any two of c + 1, or else runs of shades, cut low, midway or high."""
    if labels == c + 1:
        pairs = itertools.combinations(range(labels), 2)
        return [(*range(second), first, *range(second, c)) for first, second in pairs]
    return [tuple(int(c * (label / labels) ** power) for label in range(labels)) for power in (1, 0.5, 2)]


def _rank(proposal: Proposal) -> tuple[bool, bool, bool]:
    """Plain results come first, then merges, then smoother forms of both, and last merges that skip a shade."""
    names = proposal.settings["names"] if "merge_names" in proposal.settings else ()
    apart = len(list(itertools.groupby(names))) > len(set(names))
    return apart, proposal.title.endswith(", smoother"), bool(names)


def _unlike(proposals: Sequence[Proposal]) -> list[Proposal]:
    """Those that show something, and that differ on some image from each one before them."""
    places = [np.flatnonzero(prediction.labels) for _, prediction in proposals[0].runs]
    places = [subsample(own, _COMPARED_PIXELS) for own in places]
    kept: list[Proposal] = []
    samples: list[list[np.ndarray]] = []
    for proposal in proposals:
        models, labels = zip(*map(proposal.result, range(len(places))), strict=True)
        own = [one.take(at) for one, at in zip(labels, places, strict=True)]
        as_asked = "merge_names" not in proposal.settings or any(model.merged for model in models)
        usable = not kept or (as_asked and any(np.bincount(one).max() < _NEARLY_ALL * len(one) for one in own))
        if usable and all(min(map(_agreement, own, other)) < _ALIKE for other in samples):
            kept.append(proposal)
            samples.append(own)
        if len(kept) == _MOST_SUGGESTIONS:
            break
    return kept


def _agreement(first: np.ndarray, second: np.ndarray) -> float:
    side = int(max(first.max(), second.max())) + 1
    return adjusted_rand_index(np.bincount(first.astype(np.intp) * side + second, minlength=side**2).reshape(side, -1))
