"""What the flags ask of an input's objects."""

from dataclasses import dataclass

from saf_cli.legend import Legend


@dataclass(frozen=True)
class ObjectChoices:
    """--objects-of as it was typed, the `legend` that was asked for, --min-size, --split and --diagonal; and the bytes
    to work in."""

    of: str | None
    legend: Legend
    min_size: int = 1
    split: bool = False
    diagonal: bool = False
    memory: int | None = None
