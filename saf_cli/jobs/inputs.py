"""From the paths on the command line to the files that they stand for."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.io.registry import is_zarr, looks_like_image
from saf_cli.io.write import made_by_saf
from saf_cli.jobs.outcome import Outcome


@dataclass(frozen=True)
class Input:
    """`path` is as the user gave it. `branch` is the subfolder in which a scan found it."""

    path: Path
    branch: Path = Path()


def located(path: Path) -> Path:
    """An absolute path that is the same however the folder was spelled. A link keeps its own name."""
    path = path.absolute()
    return Path(os.path.realpath(path)) if path.name == ".." else Path(os.path.realpath(path.parent), path.name)


def find_inputs(paths: Sequence[Path], recursive: bool, mask: Path | None) -> tuple[list[Input], list[Outcome]]:
    """Each file once, in the order given and sorted within folders; and the folders that failed."""
    found: dict[Path, Input] = {}
    failures: list[Outcome] = []
    passed_over = mask and located(mask)
    for path in paths:
        try:
            if not path.is_dir() or is_zarr(path):
                found.setdefault(located(path), Input(path))
                continue
            images = {located(image): image for image in _scan(path, recursive, set(), failures)}
            if not images:
                raise SafError("the folder holds no images; check it" + ", or add --recursive" * (not recursive))
            for place, image in images.items():
                if place != passed_over:
                    found.setdefault(place, Input(image, image.parent.relative_to(path)))
        except (OSError, SafError) as error:
            failures.append(Outcome.failure(path, error))
    return list(found.values()), failures


def _scan(folder: Path, recursive: bool, seen: set[Path], failures: list[Outcome]) -> Iterator[Path]:
    seen.add(folder.resolve())  # links may form a loop
    for path in sorted(folder.iterdir()):
        try:
            if looks_like_image(path):
                # Every result is called NAME.kind.suffix, which spares opening most files.
                if not ("." in path.stem and made_by_saf(path)):
                    yield path
            elif recursive and path.is_dir() and not path.name.startswith(".") and path.resolve() not in seen:
                yield from _scan(path, recursive, seen, failures)
        except OSError as error:
            failures.append(Outcome.failure(path, error))
