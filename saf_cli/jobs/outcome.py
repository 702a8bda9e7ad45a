"""What became of one input."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from saf_cli.errors import explain


@dataclass(frozen=True)
class Outcome:
    """Either an `error`, or the `summary` and the JSON file to which it was `written`."""

    path: Path
    summary: dict[str, Any] = field(default_factory=dict)
    written: Path | None = None
    skipped: bool = False
    error: str | None = None

    @classmethod
    def failure(cls, path: Path, error: BaseException) -> "Outcome":
        return cls(path, error=explain(error))
