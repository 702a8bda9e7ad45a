"""The probes of an input's frames, by which shared classes follow their exposure. They are read in bounded memory."""

from dataclasses import replace
from functools import partial

from saf_cli.io.images.source import Frame
from saf_cli.io.sizes.units import metres
from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.boxes import blocks
from saf_cli.jobs.tiling.light import frame_illumination
from saf_cli.jobs.tiling.passes import map_boxes
from saf_cli.models.pixels.adaptation.probe import take_probe
from saf_cli.options import Options
from saf_cli.picture import Probe


def pixel_width(frame: Frame) -> tuple[float, str] | None:
    """In metres, if the file gives a length."""
    if not ((size := frame.pixel_size) and (length := metres(size.unit))):
        return None
    return min(size.sizes[-2:]) * length, "m"


def frame_probe(scene: Scene, index: int, options: Options, lit: bool, zoom: float = 1.0) -> Probe | None:
    """With the frame's light if `lit`; None if the scene is not probed, or has no valid pixel.

    The scene remembers it.
    """
    if (view := scene.as_probed) and index not in scene.probes:
        frame, mapper = scene.frames[index], partial(map_boxes, scene)
        probe = take_probe(lambda box: view(scene.read(index, box)), frame.shape, blocks(frame), zoom, mapper)
        scene.probes[index] = probe and replace(
            probe,
            light=frame_illumination(scene, index, options) if lit else None,
            pixel_size=pixel_width(frame),
            calibrated=probe.calibrated or scene.source.calibrated,
        )
    return scene.probes.get(index)
