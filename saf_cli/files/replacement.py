"""Replacing several files, all or none.

The earlier files are moved aside into a work folder, and then the new ones are moved out of it. A failure undoes these
renames. They are listed in the work folder first, so that a later run can undo them after a kill.
"""

import contextlib
import filecmp
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.files.atomic import patiently, remove, write_text, writing

_JOURNAL, _ASIDE = ".replacing", ".earlier"

Rename = tuple[Path, Path]


def replace_together(moves: Mapping[Path, Path], stale: Sequence[Path] = ()) -> None:
    """Move each new file to its final place, and remove the `stale` ones.

    A new file lies in a work folder beside its final place; stale files lie beside the last. The last file is the
    first to go and the last to arrive, so that it only ever stands beside a complete set.
    """
    folders = list(dict.fromkeys(new.parent for new in moves))
    renames = []
    for folder in folders:
        incoming = {new.name: final.name for new, final in moves.items() if new.parent == folder}
        names = [*reversed(incoming.values()), *(path.name for path in stale if folder == folders[-1])]
        outgoing = [name for name in dict.fromkeys(names) if os.path.lexists(folder.parent / name)]
        (folder / _ASIDE).mkdir()
        write_text(folder / _JOURNAL, json.dumps([outgoing, incoming]))
        renames += _renames(folder, outgoing, incoming)
    try:
        for source, destination in renames:
            _rename(source, destination, shown=destination if source.parent in folders else source)
    except BaseException:
        with contextlib.suppress(SafError):  # the work folder then stays, for `put_back`
            _undo(renames)
        raise


def replace_changed(moves: Mapping[Path, Path], stale: Sequence[Path] = ()) -> None:
    """As `replace_together`, but a file whose content stays keeps its date, so that make sees no change."""
    changed = {new: final for new, final in moves.items() if not (final.is_file() and filecmp.cmp(new, final, False))}
    replace_together(changed or (moves if any(map(os.path.lexists, stale)) else {}), stale)


def require_closed(path: Path) -> None:
    """Refuse a file that could not be replaced now. Renaming it to its own name finds that out and changes nothing."""
    if path.exists():
        _rename(path, path, shown=path)


def put_back(folder: Path) -> None:
    """Undo a replacement that was left unfinished in this work folder. If that fails, the folder must be kept."""
    try:
        outgoing, incoming = json.loads((folder / _JOURNAL).read_bytes())
        renames = _renames(folder, outgoing, incoming)
        last_new, last_final = renames[-1]
    except (FileNotFoundError, ValueError, TypeError, AttributeError, IndexError):  # none had begun
        return
    # With the last file in its place, this replacement or a later one is complete.
    if os.path.lexists(last_new) and not os.path.lexists(last_final):
        _undo(renames)
        remove(folder / _JOURNAL)  # before the files, whose absence it would misread


def _renames(folder: Path, outgoing: Sequence[str], incoming: Mapping[str, str]) -> list[Rename]:
    if any(Path(name).name != name for name in (*outgoing, *incoming, *incoming.values())):
        raise ValueError("a journal names only files of its own folder")
    aside = [(folder.parent / name, folder / _ASIDE / name) for name in outgoing]
    return aside + [(folder / new, folder.parent / final) for new, final in incoming.items()]


def _undo(renames: Sequence[Rename]) -> None:
    for source, destination in reversed(renames):
        if os.path.lexists(destination) and not os.path.lexists(source):
            _rename(destination, source, shown=source)


def _rename(source: Path, destination: Path, shown: Path) -> None:
    with writing(shown):
        patiently(lambda: source.replace(destination))
