"""Whether an input is processed whole or in tiles, decided from its header."""

import math
from dataclasses import dataclass

from saf_cli.errors import OptionError, SafError
from saf_cli.jobs.scene import Scene
from saf_cli.limits import BASE_BYTES, available_bytes, memory_limit
from saf_cli.models.pixels.plan import Plan

DEFAULT_BYTES = 1_500_000_000
_CONTAINER_SHARE = 0.8  # the rest is for its other processes, since passing its limit kills without a word
_MOST_WHOLE = 2_100_000  # pixels; twice as many for wide features, and for how results are measured and written
_BASE_SLACK = 30_000_000  # what BASE_BYTES leaves over, so that the least limit still allows some work
_LEAST_WORK_BYTES = 15_000_000
_LEAST_SAMPLE_PIXELS = 10_000
_ROOMY_WORK_BYTES = 750_000_000
_PIECES_AT_ONCE = 3  # a stored piece, its decoded form, and a copy
_COVARIANCE_BYTES = 64  # per pair of channels, while many bands are projected
_REGION_BYTES, _REGION_CHANNEL_BYTES = 200, 20  # per pixel, and per value


@dataclass(frozen=True)
class Budget:
    """`work` is the memory that is left for a sample or a tile.

    An input that is labelled in tiles only for speed is `modest`: it is measured and written as a whole one is.
    """

    whole: bool
    work: int
    modest: bool = False

    @property
    def in_pieces(self) -> bool:
        return not (self.whole or self.modest)


def describe_bytes(count: float) -> str:
    """Rounded up, in a form that --max-memory takes."""
    return f"{math.ceil(count / 1e7) * 10}MB" if count < 1e9 else f"{math.ceil(count / 1e8) / 10:.1f}GB"


def check_limit(limit: int | None) -> None:
    if limit is not None and limit < BASE_BYTES:
        raise OptionError(f"--max-memory must be at least {describe_bytes(BASE_BYTES)}, most of which saf itself takes")


def is_large(scene: Scene, plan: Plan) -> bool:
    """Whether a sample and tiles are quicker and as good. Textures, lines and networks need wider views, and halos."""
    is_wide = plan.options.network or (plan.extractors and not plan.guided)
    return plan.method.samples_large and scene.pixels > _MOST_WHOLE * (2 if is_wide else 1)


def plan_memory(scene: Scene, plan: Plan, per_pixel: int, limit: int | None, regions: bool) -> Budget:
    """Without a `limit`, the default one is passed where that is the only way and the machine has the memory."""
    options = plan.options
    decoded, piece = _held_bytes(scene)
    limit, allowed = _within_container(limit)
    fixed = plan.base_bytes + decoded + piece + _COVARIANCE_BYTES * scene.source.channels**2
    whole = fixed + scene.pixels * per_pixel
    subject = f"cannot work in tiles, and its {scene.pixels:,} pixels need"
    # Regions are found after the flow has freed its memory, and from labels that may well come from tiles.
    needed = fixed + scene.pixels * (_REGION_BYTES + _REGION_CHANNEL_BYTES * scene.source.channels)
    if regions and needed > allowed:
        _require(needed, limit, f"--regions {subject}", "leave out --regions")
    if whole <= allowed:
        return Budget(not is_large(scene, plan), allowed - fixed, modest=scene.pixels <= 2 * _MOST_WHOLE)
    if options.quadratic:
        flag = "--sketch-power" if options.sketch_power > 1 else f"--kernel {options.kernel}"
        _require(whole, limit, f"{flag} {subject}", f"leave out {flag}")
        return Budget(True, whole - fixed)
    # A decoder holds a copy of its own while it runs.
    least = fixed + max(decoded, _LEAST_WORK_BYTES, _LEAST_SAMPLE_PIXELS * per_pixel)
    if least <= allowed:
        return Budget(False, allowed - fixed)
    remedy = "convert it to a tiled TIFF or Zarr" if decoded + piece > _LEAST_WORK_BYTES else "lower --c"
    remedy = "leave out --features pretrained" if options.network and plan.base_bytes > allowed else remedy
    _require(least, limit, "even in tiles it needs", remedy)
    return Budget(False, min(least - fixed, max(_ROOMY_WORK_BYTES, _LEAST_SAMPLE_PIXELS * per_pixel)))


def _within_container(limit: int | None) -> tuple[int | None, int]:
    """The given `limit` if it can be kept to, and the bytes to plan for."""
    allowed, container = limit or DEFAULT_BYTES, memory_limit()
    if container is not None and (limit is None or limit > container):
        limit, allowed = None, min(allowed, int(_CONTAINER_SHARE * container))
    return limit, max(allowed, BASE_BYTES + _BASE_SLACK)


def _held_bytes(scene: Scene) -> tuple[int, int]:
    """The frames that stay decoded, and what reading a piece of any other takes."""
    frames = [*scene.frames, *{id(mask.frame): mask.frame for mask in scene.masks}.values()]
    sizes = [(frame, frame.channels * frame.dtype.itemsize) for frame in frames]
    decoded = sum(math.prod(frame.shape) * (size + 1) for frame, size in sizes if not frame.piecewise)
    return decoded, _PIECES_AT_ONCE * max(math.prod(frame.chunks or (0,)) * size for frame, size in sizes)


def _require(needed: int, limit: int | None, cause: str, remedy: str) -> None:
    if limit:
        raise SafError(f"{cause} about {describe_bytes(needed)} of memory; raise --max-memory to that, or {remedy}")
    if needed > (free := available_bytes()):
        raise SafError(
            f"{cause} about {describe_bytes(needed)} of memory, and {describe_bytes(free)} is free; {remedy}"
        )
