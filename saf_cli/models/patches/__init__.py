"""Dictionaries of locally invariant patches: fit one to pictures, and assign it to others."""

from dataclasses import dataclass
from typing import Self

from saf_cli.compiled import round_up
from saf_cli.errors import OptionError
from saf_cli.messages import flag
from saf_cli.models.pixels.contracts import Cost, Method
from saf_cli.options import Options

_SECONDS_PER_PATCH = 1e-6


@dataclass(frozen=True)
class PatchFlow(Method):
    """What the flow on patches can do, and what it costs. `count` is the number of patches in a dictionary."""

    name = "patches"
    count: int

    @staticmethod
    def check(options: Options) -> None:
        if options.kernel != "nystrom":
            raise OptionError(
                f"{flag('kernel', options.kernel)} compares all pairs of pixels, and one pair of patches takes "
                f"{16 * options.patch**2} alignments; "
                f"use {flag('kernel', 'nystrom')}, with more {flag('landmarks')} for a closer sketch"
            )
        if options.sketch_power > 1:
            raise OptionError(
                f"{flag('sketch_power')} above 1 needs the affinities of all pairs of patches, which would "
                f"take too long; leave it out, and raise {flag('landmarks')} for a closer sketch"
            )

    @classmethod
    def cost(cls, options: Options, channels: int, width: int, ndim: int, fitted: Self | None) -> Cost:
        c, window = fitted.count if fitted else options.c, 0 if options.weights == "uniform" else 4 * options.neigh**2
        means = 32 * channels if options.centre else 0
        if fitted:
            return Cost(4 * (c + 3 * round_up(c)) + 48 * channels + 116 + window + means, _SECONDS_PER_PATCH * c)
        columns, flow = 4 * options.landmarks, (24 if options.s or options.step != "auto" else 12) * round_up(c)
        return Cost(columns + max(columns, flow + window) + 4 * c + 16 * channels + 180 + means, _SECONDS_PER_PATCH * c)
