"""How well each image's strokes are predicted from those on the other images."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from saf_cli.flow.callbacks import Progress
from saf_cli.legend import Legend
from saf_cli.models.contract import Model
from saf_cli.models.dispatch import fit_model
from saf_cli.models.findings import examine
from saf_cli.models.pixels.plan import Plan
from saf_cli.picture import Picture

_MOST_FOLDS = 5  # more images are left out several at a time
_MOST_LISTED = 8


def held_out_accuracy(
    inputs: Mapping[Path, Sequence[Picture]], plan: Plan, legend: Legend, progress: Progress
) -> dict[Path, float | None]:
    """For each input with strokes: the share of a class's stroke pixels that get its label, as a mean over its classes.

    A class that is drawn on no other image does not count, and without two such classes there is no figure.
    """
    drawn = [path for path, pictures in inputs.items() if any(one.is_drawn_on for one in pictures)]
    found: dict[Path, float | None] = dict.fromkeys(drawn)
    # Merged classes count as one.
    names = np.array([name.casefold() for name in legend.names] if legend.merge else range(plan.options.c))
    folds = [drawn[first::_MOST_FOLDS] for first in range(min(len(drawn), _MOST_FOLDS))]
    for done, fold in enumerate(folds, 1):
        others = [picture for path in drawn if path not in fold for picture in inputs[path]]
        known = np.unique(np.concatenate([one.strokes.classes for one in others if one.strokes]))
        if len(known) > 1:
            fewer = replace(plan, options=replace(plan.options, c=len(known)))
            model = fit_model([_renumbered(one, known) for one in others], fewer)[0]
            found |= {
                path: _accuracy(model, [one for one in inputs[path] if one.is_drawn_on], known, names) for path in fold
            }
        progress(done / len(folds))
    return found


def _accuracy(model: Model, pictures: Sequence[Picture], known: np.ndarray, names: np.ndarray) -> float | None:
    """The model's labels stand for the `known` classes."""
    findings = {probe: examine(model, probe) for probe in dict.fromkeys(one.probe for one in pictures)}
    pairs = []
    for picture in pictures:
        assert picture.strokes
        labels = model.predict(replace(picture, strokes=None, adaptation=findings[picture.probe].adaptation)).labels
        pairs.append([picture.strokes.classes, known[labels[*picture.strokes.places.T] - 1]])
    drawn, found = np.concatenate(pairs, axis=1)
    shares = [np.mean(names[found[drawn == label]] == names[label]) for label in known if label in drawn]
    return round(float(np.mean(shares)), 4) if shares else None


def announce_held_out(found: Mapping[Path, float | None]) -> None:
    scored = sorted((share, path.name) for path, share in found.items() if share is not None)
    if scored:
        listed = ", ".join(f"{name} {share:.0%}" for share, name in scored[:_MOST_LISTED])
        listed += f", and {len(scored) - _MOST_LISTED} more" * (len(scored) > _MOST_LISTED)
        logging.getLogger("saf_cli").info("Strokes that the other images' strokes predict: %s.", listed)


def _renumbered(picture: Picture, known: np.ndarray) -> Picture:
    strokes = picture.strokes
    return replace(picture, strokes=strokes and replace(strokes, classes=np.searchsorted(known, strokes.classes)))
