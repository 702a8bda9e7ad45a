"""All that a command asks for, checked before any input is opened."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saf_cli.errors import OptionError, SafError
from saf_cli.features.layouts import ChannelLayout
from saf_cli.io.images.axes import parse_axes
from saf_cli.io.images.calibration import parse_pixel_size
from saf_cli.io.images.source import MAX_CHANNELS
from saf_cli.io.listing import is_folder
from saf_cli.io.read import check_mask
from saf_cli.io.write import OUTLINED, OutputFormat, parse_exports
from saf_cli.jobs.scene import Reading, Scene, open_scene
from saf_cli.jobs.tiling.budget import Budget, check_limit, plan_memory
from saf_cli.jobs.tiling.sample import pixel_width
from saf_cli.legend import Legend, parse_names
from saf_cli.measure.tables import labels_named
from saf_cli.models import store
from saf_cli.models.contract import Model
from saf_cli.models.findings import with_adapt, zoom_of
from saf_cli.models.merging import check_merging, renamed
from saf_cli.models.pixels.contracts import Cost
from saf_cli.models.pixels.plan import Plan, plan_for
from saf_cli.models.prototypes import in_label_order
from saf_cli.options import Options
from saf_cli.picture import Strokes

if TYPE_CHECKING:
    from saf_cli.io.palette import Palette


@dataclass(frozen=True)
class Request:
    """The fields are the flags of the same names. With a `model`, nothing is learned. `origin` is the file that
    the palette or the model came from. Paths that a cluster's workers need are absolute.

    `strokes` are those of each frame of the inputs that have any. `given_c` is --c, if it was given.
    `held_out` is how well the other inputs predict the strokes of each. `layout`
    is that in which to learn, once the inputs' headers are read.
    """

    options: Options
    folder: Path
    reading: Reading
    palette: "Palette | None" = None
    model: Model | None = None
    origin: Path | None = None
    save_model: Path | None = None
    separately: bool = False
    regions: bool = False
    trace: bool = False
    recursive: bool = False
    skip_existing: bool = False
    max_memory: int | None = None
    threads: int | None = None
    scheduler: str | None = None
    output_format: OutputFormat = "auto"
    confidence: bool = False
    table: Path | None = None
    objects: bool = False
    min_size: int | None = None
    split: bool = False
    objects_of: str | None = None
    diagonal: bool = False
    object_table: Path | None = None
    polygons: bool = False
    export: tuple[str, ...] = ()
    display: tuple[int | str, ...] = ()
    legend: Legend = field(default_factory=Legend)
    strokes: Mapping[Path, tuple[Strokes | None, ...]] = field(default_factory=dict)
    given_c: int | None = None
    counts: bool = False  # --c auto
    held_out: Mapping[Path, float | None] = field(default_factory=dict)
    layout: ChannelLayout | None = None

    @property
    def plan(self) -> Plan:
        return self.model.plan if self.model else plan_for(self.options, bool(self.palette), bool(self.strokes))

    @property
    def shares(self) -> bool:
        """Whether several inputs are learned from together."""
        named = self.legend.names and not (self.separately or self.palette or self.model)
        return bool(self.save_model or self.reading.scribbles or named)

    def cost(self, scene: Scene) -> Cost:
        """Of labelling a pixel of this scene with the model, or else of learning from it. The pixel itself counts."""
        cost = self.plan.cost(scene.source.channels, scene.ndim)
        if self.model:
            cost = self.model.cost(scene.ndim, zoom_of(self.model, pixel_width(scene.frames[0])))
        return cost._replace(bytes=cost.bytes + scene.pixel_bytes)

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[Scene]:
        """Reads only headers."""
        with open_scene(path, self.reading) as scene:
            strokes = self.strokes.get(path, [None] * len(scene.frames)) if self.strokes else ()
            yield replace(scene, strokes=list(strokes))

    def budget(self, scene: Scene) -> Budget:
        return plan_memory(scene, self.plan, self.cost(scene).bytes, self.max_memory, self.regions)

    @classmethod
    def for_fitting(cls, options: Options, palette: Path | None, **flags: Any) -> "Request":
        colours, names, scribbles = None, parse_names(flags.pop("names", None)), flags.get("scribbles")
        if scribbles:
            options = plan_for(options, palette is not None, strokes=True).options
        elif palette:
            from saf_cli.io.palette import read_palette

            colours = read_palette(palette)
            options = options.for_palette(len(colours.colours))
            names = in_label_order(names or colours.names, colours.colours)
        elif names and flags.get("given_c") is None:
            options = replace(options, c=len(names))
        if merge := flags.pop("merge_names", False):
            check_merging(bool(names), options.features)
        flags["legend"] = Legend(names=names, merge=merge) if scribbles else Legend(merge=merge).named(names, options.c)
        plan_for(options, palette is not None)  # refuses options that do not go together
        if flags.get("save_model") and options.quadratic:
            raise OptionError("--save-model needs the plain Nyström sketch; leave out --kernel and --sketch-power")
        return cls._checked(options, palette=colours, origin=palette, **flags)

    @classmethod
    def for_model(cls, path: Path, given: dict[str, Any], **flags: Any) -> "Request":
        """The options that were `given` beside the model must be its own."""
        model = with_adapt(store.load(path), given.pop("adapt", None))
        model = replace(model, options=replace(model.options, overlays=given.pop("overlays", model.options.overlays)))
        model = model.with_network(given.pop("network")) if "network" in given else model
        for name, value in given.items():
            undecided = (
                name in ("c", "sigma", "space", "flatten") and value == "auto"
            )  # a model holds what auto came to
            asked = Options(channels=value).channels if name == "channels" else value
            if name == "channels" and model.layout:
                with contextlib.suppress(SafError):  # names that the model lacks contradict it
                    asked = model.layout.resolve(Options(channels=value)).channels
            if asked != (own := getattr(model.options, name)) and not undecided:
                own = ",".join(map(str, own or ["all"])) if name == "channels" else own
                flag = "--" + name.replace("_", "-")
                raise OptionError(f"{flag} {value} contradicts {path}, learned with {flag} {own}; leave it out")
        model = renamed(model, parse_names(flags.pop("names", None)), flags.pop("merge_names", False))
        return cls._checked(model.options, model=model, origin=path, **flags)

    @classmethod
    def for_dictionary(cls, path: Path, changes: dict[str, Any], **flags: Any) -> "Request":
        model = store.load(path, "dictionary")
        model = replace(model, options=replace(model.options, **changes))
        return cls._checked(model.options, model=model, origin=path, **flags)

    @classmethod
    def _checked(
        cls, options: Options, mask: Path | None, axes: str | None, frame: int | None, **fields: Any
    ) -> "Request":
        reading = Reading(mask and mask.absolute(), None if axes is None else parse_axes(axes), frame)
        size, scribbles = fields.pop("pixel_size", None), fields.pop("scribbles", None)
        reading = replace(
            reading,
            stack=fields.pop("stack", False),
            pixel_size=None if size is None else parse_pixel_size(size),
            channels=_serving_channels(options, fields.get("model"), fields.get("palette")),
            uncorrected="model" in fields and not fields["model"].layout,
            scribbles=scribbles and scribbles.absolute(),
        )
        fields["display"] = _displayed(fields.get("display"))
        fields["objects"] = asks_for_objects(fields)
        fields["export"] = parse_exports(fields.get("export"))
        request = cls(options, reading=reading, **fields)
        if request.objects_of is not None and not request.reading.scribbles:  # refuses a typo before any work
            legend = request.model.legend if request.model else request.legend
            labels_named(request.objects_of, legend, len(legend.ids or legend.names) or options.c)
        check_limit(request.max_memory)
        _load_network(request)
        if mask and not is_folder(mask):  # a broken one gives one error, not one for each input
            check_mask(mask)
        if request.save_model:
            store.check_destination(request.save_model)
            return replace(request, save_model=request.save_model.absolute())
        return request


def asks_for_objects(flags: Mapping[str, Any]) -> bool:
    outlined = flags.get("polygons") or set(OUTLINED).intersection(parse_exports(flags.get("export")))
    chosen = any(map(flags.get, ("objects", "split", "diagonal", "min_size", "object_table")))
    return bool(chosen or flags.get("objects_of") is not None or (outlined and not flags.get("regions")))


def _displayed(text: str | None) -> tuple[int | str, ...]:
    words = [] if text is None else [word.strip() for word in text.split(",")]
    channels = tuple(int(word) if word.isdecimal() and len(word) < 10 else word for word in words)
    if len(channels) > 3 or not all(channels):
        raise OptionError(f"--display takes up to three channels, by name or from 1, as in 4,3,2, not {text!r}")
    return channels


def _load_network(request: Request) -> None:
    """Before any input, so that a network that is missing gives one error."""
    if request.model and request.model.embedding:
        request.model.embedding.load()
    elif request.options.network:
        from saf_cli.features.network.transformer import load_network

        load_network(request.options.network)


def _serving_channels(options: Options, model: Model | None, palette: "Palette | None") -> range:
    colours = model.prototypes if model else palette.colours if palette else None
    if colours is not None:
        return range(colours.shape[-1], colours.shape[-1] + 1)
    numbers = [channel for channel in options.channels or () if isinstance(channel, int)]
    return range(max(numbers, default=1), MAX_CHANNELS + 1)
