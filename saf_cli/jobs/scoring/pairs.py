"""Which truth belongs to which found labels, by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.io.annotations import holds_shapes
from saf_cli.io.listing import is_folder
from saf_cli.io.pairing import drawings_in, folded, image_names, stem_of
from saf_cli.io.registry import enclosing_file
from saf_cli.jobs.scoring.reading import Result, as_result

_OBJECTS, _TRUTH = "objects?|instances?", "truth|gt|ground[-_. ]?truth"
_LABELS = "labels?|masks?|seg|segmentation|annotations?"
_TRUTH_WORD = re.compile(rf"[-_. ]+({_TRUTH}|{_OBJECTS}|{_LABELS})$")
_FOUND_WORD = re.compile(rf"[-_. ]+(pred|predicted|predictions?|found|result|{_OBJECTS}|{_LABELS})$")
_UNRANKED = 3


@dataclass
class Pairing:
    """Pairs of found labels and their truth, the files of each side that have no partner, and those in doubt."""

    pairs: list[tuple[Path, Path]] = field(default_factory=list)
    lone_found: list[Path] = field(default_factory=list)
    lone_truth: list[Path] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


def pair_files(found: Path, truth: Path, objects: bool) -> Pairing:
    """Either may be a folder. Subfolders of saf's results go with those of the same name."""
    for path in (found, truth):
        if not enclosing_file(path).exists():
            raise SafError(f"{path}: there is no such file or folder; check the path")
    if not (is_folder(found) or is_folder(truth)):
        return Pairing([(found, truth)])
    files = _found_in(found, objects) if is_folder(found) else {found: as_result(found)}
    by_folder: dict[Path, dict[Path, Result | None]] = defaultdict(dict)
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


def _results_among(paths: Sequence[Path], objects: bool) -> dict[Path, Result | None]:
    """For each of saf's inputs its labels, or its objects if those are wanted and there."""
    chosen: dict[tuple[Path, str], dict[Path, Result | None]] = {}
    for kind in ("labels", "objects")[: 1 + objects]:
        of_kind = defaultdict[tuple[Path, str], dict[Path, Result | None]](dict)
        for path in paths:
            if stem_of(path).endswith(f".{kind}") and (result := as_result(path)):
                of_kind[path.parent, result.name][path] = result
        chosen |= of_kind
    return {path: result for group in chosen.values() for path, result in group.items()}


def _found_in(folder: Path, objects: bool) -> dict[Path, Result | None]:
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


def _is_renamed(path: Path, result: Result) -> bool:
    return "." not in stem_of(path) or bool(re.fullmatch(_TRUTH, result.kind))


def _rank(ending: str, objects: bool) -> int:
    """How plainly the end of a name says that the file is the truth; 0 is best."""
    tiers = (_OBJECTS, _TRUTH, _LABELS) if objects else (_TRUTH, _LABELS, _OBJECTS)
    return next((rank for rank, words in enumerate(tiers) if re.fullmatch(rf"[-_. ]+({words})", ending)), _UNRANKED)


def _pair(found: dict[Path, Result | None], truths: Sequence[Path], objects: bool, pairing: Pairing) -> None:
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
