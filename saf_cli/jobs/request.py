"""All that a command asks for, checked before any input is opened."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from saf_cli.errors import OptionError
from saf_cli.files.guard import naming
from saf_cli.io.axes import parse_axes
from saf_cli.io.calibration import parse_pixel_size
from saf_cli.io.limits import MAX_CHANNELS
from saf_cli.io.read import open_stored
from saf_cli.io.write import OutputFormat
from saf_cli.jobs.scene import Reading
from saf_cli.jobs.tiling.budget import check_limit
from saf_cli.models import store
from saf_cli.models.contract import Model
from saf_cli.models.dispatch import model_type
from saf_cli.options import Options

if TYPE_CHECKING:
    from saf_cli.io.palette_file import Palette


@dataclass(frozen=True)
class Request:
    """The fields are the flags of the same names. With a `model`, nothing is learned. `origin` is the file that
    the palette or the model came from. Paths that a cluster's workers need are absolute."""

    options: Options
    folder: Path
    reading: Reading
    palette: "Palette | None" = None
    model: Model | None = None
    origin: Path | None = None
    save_model: Path | None = None
    regions: bool = False
    trace: bool = False
    recursive: bool = False
    skip_existing: bool = False
    max_memory: int | None = None
    threads: int | None = None
    scheduler: str | None = None
    output_format: OutputFormat = "auto"

    @classmethod
    def for_fitting(cls, options: Options, palette: Path | None, **flags: Any) -> "Request":
        colours = None
        if palette:
            from saf_cli.io.palette_file import read_palette

            colours = read_palette(palette)
            options = options.for_palette(len(colours.colours))
        model_type(options).check_options(options)
        if flags.get("save_model") and options.quadratic:
            raise OptionError("--save-model needs the plain Nyström sketch; leave out --kernel and --sketch-power")
        return cls._checked(options, palette=colours, origin=palette, **flags)

    @classmethod
    def for_model(cls, path: Path, given: dict[str, Any], **flags: Any) -> "Request":
        """The options that were `given` beside the model must be its own."""
        model = store.load(path)
        for name, value in given.items():
            undecided = name in ("sigma", "space", "flatten") and value == "auto"  # a model holds what auto came to
            asked = Options(channels=value).channels if name == "channels" else value
            if asked != (own := getattr(model.options, name)) and not undecided:
                own = ",".join(map(str, own or ["all"])) if name == "channels" else own
                flag = "--" + name.replace("_", "-")
                raise OptionError(f"{flag} {value} contradicts {path}, learned with {flag} {own}; leave it out")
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
        size = fields.pop("pixel_size", None)
        reading = replace(
            reading,
            stack=fields.pop("stack", False),
            pixel_size=None if size is None else parse_pixel_size(size),
            channels=_serving_channels(options, fields.get("model"), fields.get("palette")),
        )
        request = cls(options, reading=reading, **fields)
        check_limit(request.max_memory)
        if mask:  # a broken one gives one error, not one for each input
            with naming(f"mask {mask}"):
                open_stored(mask).close()
        if request.save_model:
            store.check_destination(request.save_model)
            return replace(request, save_model=request.save_model.absolute())
        return request


def _serving_channels(options: Options, model: Model | None, palette: "Palette | None") -> range:
    colours = model.prototypes if model else palette.colours if palette else None
    if colours is not None:
        return range(colours.shape[-1], colours.shape[-1] + 1)
    numbers = [channel for channel in options.channels or () if isinstance(channel, int)]
    return range(max(numbers, default=1), MAX_CHANNELS + 1)
