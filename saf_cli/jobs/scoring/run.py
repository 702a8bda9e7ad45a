"""Score label images: pair the files by their names, count each pair, and then read all counts by the same rules."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from saf_cli.errors import SafError, explain
from saf_cli.io.annotations import holds_shapes
from saf_cli.io.listing import drawings_in, folded, image_names, is_folder, stem_of
from saf_cli.io.registry import enclosing_file
from saf_cli.jobs.label_files import COLOURED, Blank, Given, ResultFile, as_result, colour_value
from saf_cli.jobs.scoring import Ignore, Score
from saf_cli.jobs.scoring.classes import NOTHING_SCORED, Known, score_classes
from saf_cli.jobs.scoring.objects import Kind, score_objects
from saf_cli.jobs.scoring.reading import count_classes, count_objects, open_pair
from saf_cli.messages import Remarks, listed

_OBJECTS, _TRUTH = "objects?|instances?", "truth|gt|ground[-_. ]?truth"
_LABELS = "labels?|masks?|seg|segmentation|annotations?"
_TRUTH_WORD = re.compile(rf"[-_. ]+({_TRUTH}|{_OBJECTS}|{_LABELS})$")
_FOUND_WORD = re.compile(rf"[-_. ]+(pred|predicted|predictions?|found|result|{_OBJECTS}|{_LABELS})$")
_UNRANKED = 3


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
    pairing = _pair_files(found, truth, scoring.objects)
    if pairing.errors and not pairing.pairs and len(pairing.errors) == 1:
        raise SafError(pairing.errors[0])
    for error in pairing.errors:
        scoring.failed(error)
    total = score_pairs([(Given.file(one), Given.file(other)) for one, other in pairing.pairs], scoring)
    if is_folder(found) or is_folder(truth):
        total = replace(total, found=str(found), truth=str(truth))
    # Checking only some images is usual, whereas a truth without labels may be an image that failed.
    if lone := [path.name for path in pairing.lone_found]:
        total = replace(total, notes=(*total.notes, f"Without a truth, and so not scored: {listed(lone)}"))
    if lone := [path.name for path in pairing.lone_truth]:
        warning = f"no labels are named like {listed(lone)}; the scores leave out {len(lone):,} truth file(s)"
        total = replace(total, warnings=(*total.warnings, warning))
    return total


def score_pairs(pairs: Sequence[tuple[Given, Given]], scoring: Scoring) -> Score:
    done: list[tuple[Given, Given, Remarks]] = []
    counts: list[Any] = []
    blanks = set[Blank]()
    for index, (found, truth) in enumerate(pairs):
        scoring.progress(index / len(pairs))
        remarks = Remarks()
        try:
            with open_pair(found, truth, scoring.objects, remarks) as frames:
                count = count_objects(frames, scoring.ignore) if scoring.objects else count_classes(frames)
        except (SafError, OSError) as error:
            message = explain(error)
            if found.path and not message.startswith((found.name, truth.name)):
                message = f"{found.name} against {truth.name}: {message}"
            if len(pairs) == 1:
                raise SafError(message) from error
            scoring.failed(message)
        else:
            done.append((found, truth, remarks))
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
    for (found, truth, remarks), score in zip(done, scores, strict=True):
        if score:
            named = replace(score, found=found.path, truth=truth.path, notes=total.notes)
            images.append(replace(named, warnings=(*remarks.warnings, *score.warnings)))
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


@dataclass
class Pairing:
    """Pairs of found labels and their truth, the files of each side that have no partner, and those in doubt."""

    pairs: list[tuple[Path, Path]] = field(default_factory=list)
    lone_found: list[Path] = field(default_factory=list)
    lone_truth: list[Path] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


def _pair_files(found: Path, truth: Path, objects: bool) -> Pairing:
    """Either may be a folder. Subfolders of saf's results go with those of the same name."""
    for path in (found, truth):
        if not enclosing_file(path).exists():
            raise SafError(f"{path}: there is no such file or folder; check the path")
    if not (is_folder(found) or is_folder(truth)):
        return Pairing([(found, truth)])
    files = _found_in(found, objects) if is_folder(found) else {found: as_result(found)}
    by_folder: dict[Path, dict[Path, ResultFile | None]] = defaultdict(dict)
    for file, result in files.items():
        branch = file.parent.relative_to(found) if is_folder(found) and is_folder(truth) else Path()
        by_folder[truth / branch][file] = result
    pairing, taken = Pairing(), set(map(_real, files))
    for place, own in by_folder.items():
        truths = _truths_in(place, objects) if is_folder(place) else [truth] if place == truth else []
        _pair(own, [path for path in truths if _real(path) not in taken], objects, pairing)
    if not (pairing.pairs or pairing.errors):
        raise SafError(
            f"nothing in {truth} is named like the labels in {found}; give each truth its image's name, "
            "as in a.png, a.truth.png or a_mask.tif"
        )
    if not is_folder(found):
        pairing.lone_truth.clear()
    if not is_folder(truth):
        pairing.lone_found.clear()
    return pairing


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _results_among(paths: Sequence[Path], objects: bool) -> dict[Path, ResultFile | None]:
    """For each of saf's inputs its labels, or its objects if those are wanted and there."""
    chosen: dict[tuple[Path, str], dict[Path, ResultFile | None]] = {}
    for kind in ("labels", "objects")[: 1 + objects]:
        of_kind = defaultdict[tuple[Path, str], dict[Path, ResultFile | None]](dict)
        for path in paths:
            if stem_of(path).endswith(f".{kind}") and (result := as_result(path)):
                of_kind[path.parent, result.name][path] = result
        chosen |= of_kind
    return {path: result for group in chosen.values() for path, result in group.items()}


def _found_in(folder: Path, objects: bool) -> dict[Path, ResultFile | None]:
    images = [path for path in drawings_in(folder, recursive=False) if not holds_shapes(path)]
    if images and not _results_among(images, objects):
        return {path: as_result(path) for path in images}
    if results := _results_among(drawings_in(folder, recursive=True), objects):
        return results
    raise SafError(f"{folder}: the folder holds no label images; give the one that saf segment wrote to")


def _truths_in(folder: Path, objects: bool) -> list[Path]:
    """Another run's labels may serve as the truth, but not its pictures."""
    images = drawings_in(folder, recursive=False)
    results = _results_among(images, objects)
    return [path for path in images if path in results or not (result := as_result(path)) or _is_renamed(path, result)]


def _is_renamed(path: Path, result: ResultFile) -> bool:
    return "." not in stem_of(path) or bool(re.fullmatch(_TRUTH, result.kind))


def _rank(ending: str, objects: bool) -> int:
    """How plainly the end of a name says that the file is the truth; 0 is best."""
    tiers = (_OBJECTS, _TRUTH, _LABELS) if objects else (_TRUTH, _LABELS, _OBJECTS)
    return next((rank for rank, words in enumerate(tiers) if re.fullmatch(rf"[-_. ]+({words})", ending)), _UNRANKED)


def _pair(found: dict[Path, ResultFile | None], truths: Sequence[Path], objects: bool, pairing: Pairing) -> None:
    readings = {path: image_names(path, _TRUTH_WORD) for path in truths}
    offered = {name for ways in readings.values() for name in ways}
    by_name, inputs = defaultdict(list), defaultdict[str, set[Path]](set)
    for path, result in found.items():
        name = folded(result.name) if result else stem_of(path)
        name = name if result or name in offered else _FOUND_WORD.sub("", name)
        by_name[name].append(path)
        inputs[name] |= result.inputs if result else set()
    endings: dict[str, dict[Path, str]] = {name: {} for name in by_name}
    strays = []
    for path, ways in readings.items():
        named = [(name, ending) for name, ending in ways.items() if name in by_name]
        # The image that was segmented is not its own truth.
        if fitting := [(name, ending) for name, ending in named if _real(path) not in inputs[name]]:
            endings[fitting[0][0]][path] = fitting[0][1]
        elif not named:
            strays.append(path)
    # If a.mask.png gives way to a.truth.png, then b.mask.png is no truth either.
    beaten = set()
    for own in endings.values():
        best = min((_rank(ending, objects) for ending in own.values()), default=0)
        beaten |= {ending for ending in own.values() if _rank(ending, objects) > best}
    used = set()
    for name, files in by_name.items():
        fits = [path for path, ending in endings[name].items() if ending not in beaten]
        fits = [path for path in fits if not holds_shapes(path)] or fits
        if not fits:
            pairing.lone_found += files
        elif len(files) > 1:
            pairing.errors.append(f"{fits[0]} could be the truth of {files[0]} or of {files[1]}; keep one of these")
        elif len(fits) > 1:
            remedy = "keep one of them, or end the right one's name with .truth"
            pairing.errors.append(f"{files[0]}: its truth could be {fits[0]} or {fits[1]}; {remedy}")
        else:
            pairing.pairs.append((files[0], fits[0]))
            used.add(endings[name][fits[0]])
    for path in strays:
        own_endings = set(readings[path].values())
        if own_endings & used or any(_rank(ending, objects) < _UNRANKED for ending in own_endings - beaten):
            pairing.lone_truth.append(path)
