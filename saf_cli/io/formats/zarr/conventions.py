"""What a store holds beside the pixels, for the outputs to repeat."""

from dataclasses import dataclass
from typing import Literal

from saf_cli.io.formats.zarr.dataset import Dataset
from saf_cli.io.formats.zarr.multiscale import Multiscale


@dataclass(frozen=True)
class Conventions:
    """A bare array has neither a `multiscale` nor a `dataset`."""

    zarr_format: Literal[2, 3]
    multiscale: Multiscale | None = None
    dataset: Dataset | None = None
