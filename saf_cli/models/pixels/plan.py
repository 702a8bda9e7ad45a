"""Which method runs, and why. Nothing else chooses between extractors or segmenters."""

import math
import pkgutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from saf_cli.affinity.gaussian import require_compiler
from saf_cli.errors import OptionError
from saf_cli.limits import BASE_BYTES, NETWORK_BYTES
from saf_cli.messages import flag, note
from saf_cli.models.patches import PatchFlow
from saf_cli.models.pixels.contracts import Cost, Extractor, Method
from saf_cli.models.pixels.extractors.cues import Cues, Ridges
from saf_cli.models.pixels.extractors.values import GuidedValues, SelectedValues, Values
from saf_cli.models.pixels.segmenters.guided import GuidedFlow
from saf_cli.models.pixels.segmenters.paper import GaussianFlow, PaperFlow
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.options import EXTRACTORS, MOST_CLASSES, Options

# Any of these options, away from its default, asks for the paper's Gaussian kernel.
_KERNEL_OPTIONS = ("preset", "sigma", "weights", "kernel", "landmarks", "sketch_power")
_WITH_VALUES = ("pixels", "pretrained")  # the features that hold the values, for which a choice is made
_MOST_FOLLOWED = 64  # labels
_CUES: dict[str, type[Extractor]] = {"cues": Cues, "ridges": Ridges}  # what strokes always weigh
_BOOKKEEPING = 20  # bytes per pixel: masks, labels and temporaries


@dataclass(frozen=True)
class Plan:
    """`extractors` are the names of those that follow the `values`. `cause` is the flag, if any, that has brought in a
    much slower method than the default. `for_lines` takes this plan's place on images that call for it."""

    options: Options
    method: type[Method]
    values: type[Values] = Values
    extractors: tuple[str, ...] = ()
    cause: str = ""
    palette: bool = False
    for_lines: "Plan | None" = None

    @property
    def guided(self) -> bool:
        """Whether the extractors' maps are cues for strokes. Otherwise the flow compares them, or else the values."""
        return self.method is GuidedFlow

    @property
    def kinds(self) -> list[type[Extractor]]:
        return [_CUES.get(name) or pkgutil.resolve_name(EXTRACTORS[name]) for name in self.extractors]

    @property
    def finds_classes(self) -> bool:
        """Whether the labels are a few classes of values. More labels than that should just rebuild the image."""
        options = self.options
        return (
            options.preset == "auto" and (self.guided or options.features in _WITH_VALUES) and options.c <= MOST_CLASSES
        )

    @property
    def robust(self) -> bool:
        """Whether outliers are kept from taking a class. Among many labels they can have one of their own."""
        options = self.options
        given = self.guided or self.palette or options.quadratic
        return options.preset == "auto" and not given and 1 < options.c <= MOST_CLASSES

    @property
    def needs_light(self) -> bool:
        """Whether fitting needs an estimate of each image's light."""
        flatten = self.options.flatten
        return flatten == "on" or (flatten == "auto" and self.finds_classes and self.options.c > 1)

    @property
    def adapts(self) -> bool:
        """Whether shared classes follow each image's exposure. A palette's colours and patches mean themselves."""
        return self.options.adapt == "on" or (self.options.adapt == "auto" and self.has_classes)

    @property
    def needs_reference(self) -> bool:
        """Whether a model keeps what its images looked like, to follow the exposure or the pixel size of others."""
        wanted = self.adapts or self.has_classes or (bool(self.extractors) and self.options.preset == "auto")
        return wanted and self.options.c <= _MOST_FOLLOWED

    @property
    def has_classes(self) -> bool:
        """Whether the labels are a few classes that were learned or drawn, of any features."""
        learned = self.options.preset == "auto" and self.method is not PatchFlow and not self.palette
        return self.guided or (learned and self.options.c <= MOST_CLASSES)

    @property
    def base_bytes(self) -> int:
        """The memory that it takes for an image of any size."""
        return BASE_BYTES + NETWORK_BYTES * bool(self.options.network)

    @property
    def stride(self) -> int:
        return math.lcm(*(kind.stride for kind in self.kinds))

    def reach(self, radii: Sequence[int], zoom: float = 1.0, fitted: Iterable[Extractor] = ()) -> list[int]:
        """The context along each axis that the extractors after the values need."""
        halos = [one.fitted_halo(radii) for one in fitted] or [kind.halo(radii) for kind in self.kinds]
        halo = np.max([[0] * len(radii), *halos], axis=0)
        halo[-2:] += 3 * (self.stride - 1)  # a tile begins on a cell's edge, and interpolation takes in the next cell
        if zoom != 1 and self.extractors:
            halo[-2:] = np.ceil((halo[-2:] + 2) * zoom)
        return halo.tolist()

    def cost(self, channels: int, ndim: int, fitted: Method | None = None, zoom: float = 1.0) -> Cost:
        """Of fitting, or of predicting with the `fitted` method. Each step frees its memory before the next begins."""
        values = self.values.cost(self.options, channels, ndim, not fitted)
        maps = [kind.cost(self.options, values.width, ndim, not fitted) for kind in self.kinds]
        width = sum(one.width for one in maps) if maps and not self.guided else values.width
        flow = self.method.cost(self.options, channels, width, ndim, fitted)
        memory = max(values.bytes, int(sum(one.bytes for one in maps) / min(zoom, 1) ** 2), flow.bytes)
        return Cost(_BOOKKEEPING + memory, sum(one.seconds for one in (values, *maps, flow)), width)

    def announce(self) -> None:
        if self.cause:
            note(f"{self.cause} brings in the paper's flow, which is several times slower than the default.", "once")


def plan_for(options: Options, palette: bool = False, strokes: bool = False) -> Plan:
    """Raises OptionError for options that do not go together."""
    changed = [name for name in _KERNEL_OPTIONS if getattr(options, name) != getattr(Options, name)]
    cause = flag(changed[0], options[changed[0]]).removesuffix(".0") if changed else ""
    named = (options.features,) if options.features in EXTRACTORS else ()
    if options.adapt == "on" and (palette or options.features == "patches" or options.c > _MOST_FOLLOWED):
        raise OptionError(
            f"a given palette, patches and over {_MOST_FOLLOWED} labels cannot follow an image; "
            f"leave out {flag('adapt', 'on')}"
        )
    if strokes:
        if palette:
            raise OptionError(
                f"{flag('scribbles')} and {flag('palette')} both say what the classes are; leave one of them out"
            )
        if options.s < 1:
            raise OptionError(
                f"{flag('scribbles')} says what the classes are, so none may merge; leave out {flag('s', options.s)}"
            )
        if cause := flag("features", "patches") if options.features == "patches" else cause:
            raise OptionError(f"{flag('scribbles')} steers the default's flow; leave out {cause}")
        if options.features in (*Cues.names, "lines"):  # the strokes decide how much that counts
            options, named = replace(options, features="pixels"), ()
        return Plan(options, GuidedFlow, GuidedValues, (*_CUES, *named))
    if options.features == "patches":
        PatchFlow.check(options)
        return Plan(options, PatchFlow)
    if options.kernel == "keops":
        require_compiler()
    if options.preset == "paper":
        return Plan(options, PaperFlow, Values, named, cause, palette)
    values = SelectedValues if options.features in _WITH_VALUES and not palette else Values
    plan = Plan(options, GaussianFlow if cause else PlanarFlow, values, named, cause, palette)
    free = not (palette or cause or named) and options.space == options.flatten == "auto"
    if free and plan.finds_classes and options.c > 1:
        return replace(plan, for_lines=plan_for(replace(options, features="lines")))
    return plan
