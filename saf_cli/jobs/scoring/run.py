"""Score pairs of label images: count each, and then read all counts by the same rules."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from saf_cli.errors import SafError, explain
from saf_cli.io.listing import is_folder
from saf_cli.jobs.scoring import COLOURED, Blank, Ignore, Score, colour_value
from saf_cli.jobs.scoring.classes import NOTHING_SCORED, Known, score_classes
from saf_cli.jobs.scoring.objects import Kind, score_objects
from saf_cli.jobs.scoring.pairs import pair_files
from saf_cli.jobs.scoring.reading import Given, count_classes, count_objects, open_pair

_LISTED = 10


@dataclass(frozen=True)
class Scoring:
    """What was asked for. `failed` is told of each pair of a folder that cannot be scored."""

    objects: bool
    match: bool
    ignore: Ignore
    failed: Callable[[str], None]
    progress: Callable[[float], None] = lambda _: None


def score_paths(found: Path, truth: Path, scoring: Scoring) -> Score:
    """The score of all pairs together, with that of each in `images`."""
    pairing = pair_files(found, truth, scoring.objects)
    if pairing.errors and not pairing.pairs and len(pairing.errors) == 1:
        raise SafError(pairing.errors[0])
    for error in pairing.errors:
        scoring.failed(error)
    total = score_pairs([(Given.file(one), Given.file(other)) for one, other in pairing.pairs], scoring)
    if is_folder(found) or is_folder(truth):
        total = replace(total, found=str(found), truth=str(truth))
    # Checking only some images is usual, whereas a truth without labels may be an image that failed.
    if lone := pairing.lone_found:
        total = replace(total, notes=(*total.notes, f"Without a truth, and so not scored: {_listed(lone)}"))
    if lone := pairing.lone_truth:
        warning = f"no labels are named like {_listed(lone)}; the scores leave out {len(lone):,} truth file(s)"
        total = replace(total, warnings=(*total.warnings, warning))
    return total


def score_pairs(pairs: Sequence[tuple[Given, Given]], scoring: Scoring) -> Score:
    done: list[tuple[Given, Given, list[str]]] = []
    counts: list[Any] = []
    blanks = set[Blank]()
    for index, (found, truth) in enumerate(pairs):
        scoring.progress(index / len(pairs))
        warnings: list[str] = []
        try:
            with open_pair(found, truth, scoring.objects, warnings) as frames:
                count = count_objects(frames, scoring.ignore) if scoring.objects else count_classes(frames)
        except (SafError, OSError) as error:
            message = explain(error)
            if found.path and not message.startswith((found.name, truth.name)):
                message = f"{found.name} against {truth.name}: {message}"
            if len(pairs) == 1:
                raise SafError(message) from error
            scoring.failed(message)
        else:
            done.append((found, truth, warnings))
            counts.append(count)
            blanks.add(frames[0][1].blank)
    if not done:
        raise SafError("no pair of files could be scored; see the errors above")
    founds, truths = [found for found, _, _ in done], [truth for _, truth, _ in done]
    zero = blanks.pop() if len(blanks) == 1 else None
    if scoring.objects:
        total, scores = score_objects(counts, (_kind(founds), _kind(truths)), scoring.ignore, zero)
    else:
        total, scores = score_classes(counts, _known(founds), scoring.ignore, scoring.match, zero)
    images, blank = [], []
    for (found, truth, warnings), score in zip(done, scores, strict=True):
        if score:
            named = replace(score, found=found.path, truth=truth.path, notes=total.notes)
            images.append(replace(named, warnings=(*warnings, *score.warnings)))
        else:
            blank.append(f"{truth.name} is left out: {NOTHING_SCORED}")
    total = replace(total, images=tuple(images), warnings=(*total.warnings, *blank))
    return replace(total, found=founds[0].path, truth=truths[0].path)


def _kind(side: Sequence[Given]) -> Kind:
    """Which of saf's results all of them are, if any."""
    kinds = {given.result and given.result.kind for given in side}
    if {"labels", "objects"} <= kinds:
        raise SafError("only some of saf's results have objects; segment all of them with --objects, or none")
    return "labels" if kinds == {"labels"} else "objects" if kinds == {"objects"} else None


def _known(side: Sequence[Given]) -> Known | None:
    results = [given.result for given in side if given.result]
    if len(results) < len(side):
        return None
    colours = _agreed(result.colours for result in results)
    values = {colour_value(code): id_ for id_, code in colours.items() if re.fullmatch("#[0-9a-f]{6}", code)}
    if 0 in values:  # black, as it is read from a transparent layer
        values[COLOURED] = values[0]
    return Known(_agreed(result.names for result in results), values)


def _agreed(legends: Iterable[dict[int, str]]) -> dict[int, str]:
    """The entries that no result contradicts."""
    entries = {entry for legend in legends for entry in legend.items()}
    ids = [id_ for id_, _ in entries]
    return {id_: text for id_, text in entries if ids.count(id_) == 1}


def _listed(paths: Sequence[Path]) -> str:
    more = len(paths) - _LISTED
    return ", ".join(path.name for path in paths[:_LISTED]) + (f" and {more:,} more" if more > 0 else "")
