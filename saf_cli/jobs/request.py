"""All that a command or a call in Python asks for, checked before any input is opened."""

import contextlib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saf_cli.errors import OptionError, SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.io.images.axes import parse_axes
from saf_cli.io.images.calibration import parse_pixel_size
from saf_cli.io.images.source import MAX_CHANNELS
from saf_cli.io.listing import is_folder
from saf_cli.io.read import check_mask
from saf_cli.io.slices import Pattern
from saf_cli.io.write import OUTLINED, OutputFormat, parse_exports
from saf_cli.jobs.scene import ReadOptions, Scene, open_scene
from saf_cli.jobs.tiling.budget import Budget, check_limit, is_large, plan_memory
from saf_cli.jobs.tiling.sample import pixel_width
from saf_cli.legend import Legend, parse_names
from saf_cli.measure.tables import labels_named
from saf_cli.messages import flag
from saf_cli.models import store
from saf_cli.models.contract import Model, check_merging, renamed
from saf_cli.models.pixels.contracts import Cost
from saf_cli.models.pixels.plan import Plan, plan_for
from saf_cli.models.prototypes import in_label_order
from saf_cli.models.transfer import with_adapt, zoom_of
from saf_cli.options import Options, split_count
from saf_cli.picture import Strokes

if TYPE_CHECKING:
    from saf_cli.io.palette import Palette


@dataclass(frozen=True)
class Classes:
    """Where the classes come from. With a `model`, nothing is learned. `origin` is the file that the palette or the
    model came from.

    `given_c` is --c, if a number was given, and `counts` stands for --c auto. `strokes` are those of each frame of the
    inputs that have any, and `held_out` is how well the other inputs predict them. `layout` is the channel layout in
    which to learn, once the inputs' headers are read.
    """

    options: Options
    legend: Legend = field(default_factory=Legend)
    palette: "Palette | None" = None
    model: Model | None = None
    origin: Path | None = None
    save_model: Path | None = None
    separately: bool = False
    given_c: int | None = None
    counts: bool = False
    strokes: Mapping[Path, tuple[Strokes | None, ...]] = field(default_factory=dict)
    held_out: Mapping[Path, float | None] = field(default_factory=dict)
    layout: ChannelLayout | None = None

    @classmethod
    def to_learn(
        cls,
        given: Mapping[str, Any],
        names: str | Sequence[str] | None = None,
        merge_names: bool = False,
        palette: "Palette | None" = None,
        guided: bool = False,
    ) -> "Classes":
        """From the options that were `given`. If the run is `guided`, the strokes are yet to be read."""
        listed = parse_names(names)
        given, counts = split_count(given, bool(listed or palette or guided))
        options = Options.resolve(**given)
        if guided:
            options = plan_for(options, bool(palette), strokes=True).options
        elif palette:
            options = options.for_palette(len(palette.colours))
            listed = in_label_order(listed or palette.names, palette.colours)
        elif listed and given.get("c") is None:
            options = replace(options, c=len(listed))
        if merge := bool(merge_names):
            check_merging(bool(listed), options.features)
        legend = Legend(names=listed, merge=merge) if guided else Legend(merge=merge).named(listed, options.c)
        plan_for(options, bool(palette))  # refuses options that do not go together
        return cls(options, legend, palette, given_c=given.get("c"), counts=counts)

    @classmethod
    def of(cls, model: Model, origin: Path | None = None) -> "Classes":
        return cls(model.options, model=model, origin=origin)

    @classmethod
    def from_file(cls, path: Path, given: dict[str, Any], names: str | None, merge_names: bool) -> "Classes":
        """The options that were `given` beside the model must be its own."""
        model = with_adapt(store.load(path), given.pop("adapt", None))
        model = replace(model, options=replace(model.options, overlays=given.pop("overlays", model.options.overlays)))
        model = model.with_network(given.pop("network")) if "network" in given else model
        for name, value in given.items():
            asked = Options(channels=value).channels if name == "channels" else value
            if name == "channels" and model.layout:
                with contextlib.suppress(SafError):  # names that the model lacks contradict it
                    asked = model.layout.resolve(Options(channels=value)).channels
            undecided = value == "auto" and name in ("c", "sigma", "space", "flatten")  # a model holds what it came to
            if asked != (own := model.options[name]) and not undecided:
                own = ",".join(map(str, own or ["all"])) if name == "channels" else own
                raise OptionError(
                    f"{flag(name, value)} contradicts {path}, learned with {flag(name, own)}; leave it out"
                )
        return cls.of(renamed(model, parse_names(names), merge_names), path)

    @property
    def plan(self) -> Plan:
        return self.model.plan if self.model else plan_for(self.options, bool(self.palette), bool(self.strokes))


@dataclass(frozen=True)
class Outputs:
    """What to measure and write. The fields are the flags of the same names."""

    folder: Path = Path()
    table: Path | None = None
    object_table: Path | None = None
    output_format: OutputFormat = "auto"
    confidence: bool = False
    trace: bool = False
    regions: bool = False
    objects: bool = False
    objects_of: str | None = None
    split: bool = False
    diagonal: bool = False
    min_size: int | None = None
    polygons: bool = False
    export: tuple[str, ...] = ()
    display: tuple[int | str, ...] = ()


@dataclass(frozen=True)
class Request:
    """The other fields are the flags of the same names. Paths that a cluster's workers need are absolute."""

    classes: Classes
    reading: ReadOptions
    outputs: Outputs = field(default_factory=Outputs)
    recursive: bool = False
    skip_existing: bool = False
    max_memory: int | None = None
    threads: int | None = None
    scheduler: str | None = None

    @classmethod
    def from_flags(cls, classes: Classes, **flags: Any) -> "Request":
        """From all of a command's flags that `classes` does not hold. It refuses what is wrong with any."""
        mask, axes, size, scribbles = (flags.pop(name, None) for name in ("mask", "axes", "pixel_size", "scribbles"))
        pattern, rectangle = flags.pop("pattern", None), _rectangle(mask)
        mask = None if rectangle else mask
        reading = ReadOptions(
            mask=mask and mask.absolute(),
            axes=None if axes is None else parse_axes(axes),
            frame=flags.pop("frame"),
            stack=flags.pop("stack"),
            pixel_size=None if size is None else parse_pixel_size(size),
            channels=_serving_channels(classes),
            uncorrected=bool(classes.model and not classes.model.layout),
            scribbles=scribbles and scribbles.absolute(),
            rectangle=rectangle,
            pattern=None if pattern is None else Pattern(pattern),
        )
        if reading.stack and reading.pattern and reading.pattern.joins:
            raise OptionError("--pattern joins the files of an image by itself; leave out --stack")
        flags |= {"objects": asks_for_objects(flags), "display": _displayed(flags.get("display"))}
        flags["export"] = parse_exports(flags.get("export"))
        outputs = Outputs(**{one.name: flags.pop(one.name) for one in fields(Outputs) if one.name in flags})
        if outputs.objects_of is not None and not scribbles:  # refuses a typo before any work
            legend = classes.model.legend if classes.model else classes.legend
            labels_named(outputs.objects_of, legend, len(legend.ids or legend.names) or classes.options.c)
        check_limit(flags.get("max_memory"))
        _load_network(classes)
        if mask and not is_folder(mask):  # a broken one gives one error, not one for each input
            check_mask(mask)
        if save_model := flags.pop("save_model", None):
            if classes.options.quadratic:
                raise OptionError("--save-model cannot keep all pairs; leave out --kernel keops and --sketch-power")
            store.check_destination(save_model)
        classes = replace(
            classes, save_model=save_model and save_model.absolute(), separately=flags.pop("separately", False)
        )
        return cls(classes, reading, outputs, **flags)

    def with_classes(self, **changes: Any) -> "Request":
        return replace(self, classes=replace(self.classes, **changes))

    @property
    def options(self) -> Options:
        return self.classes.options

    @property
    def plan(self) -> Plan:
        return self.classes.plan

    @property
    def shares(self) -> bool:
        """Whether several inputs are learned from together."""
        classes = self.classes
        named = classes.legend.names and not (classes.separately or classes.palette or classes.model)
        return bool(classes.save_model or self.reading.scribbles or named)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[Scene]:
        """Reads only headers."""
        with open_scene(path, self.reading) as scene:
            drawn = self.classes.strokes
            yield replace(scene, strokes=list(drawn.get(path, [None] * len(scene.frames))) if drawn else [])

    def cost(self, scene: Scene) -> Cost:
        """Of labelling a pixel of this scene with the model, or else of learning from it. The pixel itself counts."""
        cost = self.plan.cost(scene.source.channels, scene.ndim)
        if model := self.classes.model:
            cost = model.cost(scene.ndim, zoom_of(model, pixel_width(scene.frames[0])))
        return cost._replace(bytes=cost.bytes + scene.pixel_bytes)

    def budget(self, scene: Scene) -> Budget:
        if self.reading.arrays:
            return Budget(whole=not is_large(scene, self.plan), work=sys.maxsize)
        return plan_memory(scene, self.plan, self.cost(scene).bytes, self.max_memory, self.outputs.regions)


def asks_for_objects(flags: Mapping[str, Any]) -> bool:
    outlined = flags.get("polygons") or set(OUTLINED).intersection(parse_exports(flags.get("export")))
    chosen = any(map(flags.get, ("objects", "split", "diagonal", "min_size", "object_table")))
    return bool(chosen or flags.get("objects_of") is not None or (outlined and not flags.get("regions")))


def _rectangle(mask: Path | None) -> tuple[int, ...]:
    """The numbers of --mask, unless it is a file."""
    if not mask or mask.exists() or "," not in str(mask) or not re.fullmatch(r"[-\d., ]+", str(mask)):
        return ()
    if not re.fullmatch(r"(\d{1,9}, *){2}[1-9]\d{0,8}, *[1-9]\d{0,8}", str(mask)):
        raise OptionError(f"--mask takes left,top,width,height in whole pixels, as in 0,0,500,400, not {str(mask)!r}")
    return tuple(map(int, str(mask).split(",")))


def _displayed(text: str | None) -> tuple[int | str, ...]:
    words = [] if text is None else [word.strip() for word in text.split(",")]
    channels = tuple(int(word) if word.isdecimal() and len(word) < 10 else word for word in words)
    if len(channels) > 3 or not all(channels):
        raise OptionError(f"--display takes up to three channels, by name or from 1, as in 4,3,2, not {text!r}")
    return channels


def _load_network(classes: Classes) -> None:
    """Before any input, so that a network that is missing gives one error."""
    if classes.model and classes.model.embedding:
        classes.model.embedding.load()
    elif classes.options.network:
        from saf_cli.features.network.transformer import load_network

        load_network(classes.options.network)


def _serving_channels(classes: Classes) -> range:
    options, model, palette = classes.options, classes.model, classes.palette
    colours = model.prototypes if model else palette.colours if palette else None
    if colours is not None:
        return range(colours.shape[-1], colours.shape[-1] + 1)
    numbers = [channel for channel in options.channels or () if isinstance(channel, int)]
    return range(max(numbers, default=1), MAX_CHANNELS + 1)
