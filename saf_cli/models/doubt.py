"""Doubt."""

from typing import NamedTuple

from saf_cli.models.contract import Model
from saf_cli.models.findings import Finding
from saf_cli.models.goodness import Residuals


class Doubt(NamedTuple):
    reason: str
    message: str
    score: float


def find_doubt(model: Model, finding: Finding, residuals: Residuals) -> Doubt | None:
    return None
