"""Which stages the options ask for, and which stages each format version holds."""

from collections.abc import Callable

from saf_cli.models.pixels.stage import Stage, WorkingState
from saf_cli.models.pixels.stages.affinity import GaussianAffinity
from saf_cli.models.pixels.stages.evidence import Evidence
from saf_cli.models.pixels.stages.features import Features
from saf_cli.models.pixels.stages.flow import Flow
from saf_cli.models.pixels.stages.guided_flow import GuidedFlow
from saf_cli.models.pixels.stages.initialisation import Initialisation
from saf_cli.models.pixels.stages.numbering import Numbering
from saf_cli.models.pixels.stages.planar_flow import PlanarFlow
from saf_cli.models.pixels.stages.refinement import MeanFieldRefinement
from saf_cli.models.pixels.stages.supervision import Supervision
from saf_cli.models.pixels.stages.windows import Windows
from saf_cli.options import Options

Fitter = Callable[[WorkingState], Stage]

DEFAULT = (Features.fit_auto, PlanarFlow.fit, Numbering.fit)
PAPER = (Features.fit, GaussianAffinity.fit, Windows.fit, Initialisation.fit, Flow.fit, Numbering.fit)
PAPER_PALETTE = (Features.fit, Windows.fit, Supervision.fit, Flow.fit, Numbering.fit)
# The paper's flow in place of the default's averaging steps.
GAUSSIAN = (DEFAULT[0], GaussianAffinity.fit, Windows.fit, Initialisation.fit_auto, Flow.fit_auto, *DEFAULT[1:])
WINDOWED_PALETTE = (*PAPER_PALETTE[:-1], *DEFAULT[1:])
GUIDED = (Features.fit_guided, Evidence.fit, GuidedFlow.fit, Numbering.fit_guided)


def sequence_for(options: Options, *, palette: bool = False, strokes: bool = False) -> tuple[Fitter, ...]:
    if strokes:
        return GUIDED
    if options.preset == "paper":
        return PAPER_PALETTE if palette else PAPER
    if options.planar:
        return DEFAULT
    return WINDOWED_PALETTE if palette else GAUSSIAN


_SKETCHED, _SUPERVISED = (
    (Features, GaussianAffinity, Windows, Initialisation, Flow),
    (Features, Windows, Supervision, Flow),
)
FORMAT_1, FORMAT_1_PALETTE = ((*start, MeanFieldRefinement, Numbering) for start in (_SKETCHED, _SUPERVISED))
FORMAT_2: dict[str, tuple[type[Stage], ...]] = {
    "default": (Features, PlanarFlow, Numbering),
    "paper": (*_SKETCHED, Numbering),
    "paper palette": (*_SUPERVISED, Numbering),
    "gaussian": (*_SKETCHED, PlanarFlow, Numbering),
    "windowed palette": (*_SUPERVISED, PlanarFlow, Numbering),
    "guided": (Features, Evidence, GuidedFlow, Numbering),
}
