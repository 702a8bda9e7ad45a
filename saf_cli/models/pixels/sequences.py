"""Which stages each preset fits, and which stages each format version holds."""

from collections.abc import Callable

from saf_cli.models.pixels.stage import Stage, WorkingState
from saf_cli.models.pixels.stages.affinity import GaussianAffinity
from saf_cli.models.pixels.stages.features import Features
from saf_cli.models.pixels.stages.flow import Flow
from saf_cli.models.pixels.stages.initialisation import Initialisation
from saf_cli.models.pixels.stages.numbering import Numbering
from saf_cli.models.pixels.stages.refinement import MeanFieldRefinement
from saf_cli.models.pixels.stages.supervision import Supervision
from saf_cli.models.pixels.stages.windows import Windows

Fitter = Callable[[WorkingState], Stage]

_PAPER_END = (Flow.fit, MeanFieldRefinement.skip, Numbering.fit)
_AUTO_END = (MeanFieldRefinement.fit_auto, Numbering.fit)
SEQUENCES: dict[str, tuple[Fitter, ...]] = {
    "paper": (Features.fit, GaussianAffinity.fit, Windows.fit, Initialisation.fit, *_PAPER_END),
    "auto": (Features.fit_auto, GaussianAffinity.fit, Windows.fit, Initialisation.fit_auto, Flow.fit_auto, *_AUTO_END),
}
PALETTE_SEQUENCES: dict[str, tuple[Fitter, ...]] = {
    "paper": (Features.fit, Windows.fit, Supervision.fit, *_PAPER_END),
    "auto": (Features.fit, Windows.fit, Supervision.fit, Flow.fit, *_AUTO_END),
}
SHARED_STAGES = 2  # the first ones of SEQUENCES depend on neither s nor the window, so a sweep fits them once

FORMAT_1 = (Features, GaussianAffinity, Windows, Initialisation, Flow, MeanFieldRefinement, Numbering)
FORMAT_1_PALETTE = (Features, Windows, Supervision, Flow, MeanFieldRefinement, Numbering)
FORMAT_VERSIONS: dict[tuple[type[Stage], ...], int] = {FORMAT_1: 1, FORMAT_1_PALETTE: 1}
