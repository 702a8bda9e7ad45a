"""How shared classes adapt to each frame of an input, and whether the result is in doubt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from saf_cli.jobs.scene import Scene
from saf_cli.jobs.tiling.prediction import Mosaic
from saf_cli.jobs.tiling.sample import frame_probe, pixel_width
from saf_cli.models.contract import Model
from saf_cli.models.findings import MOVED, Finding, describe_adaptation, examine, find_doubt, zoom_of


def examine_scene(scene: Scene, model: Model) -> list[Finding]:
    if not model.reference:
        return [Finding()] * len(scene.frames)
    channels, zoom = model.reference.lens.channels, zoom_of(model, pixel_width(scene.frames[0]))
    seen = replace(scene, as_probed=lambda picture: model.conversion.to_model(picture).pick(channels))
    probes = (frame_probe(seen, index, model.file_options, model.flattens, zoom) for index in range(len(scene.frames)))
    findings = [examine(model, probe) for probe in probes]
    if model.plan.adapts and any(one.guess and one.guess.moved > MOVED and not one.follows for one in findings):
        scene.source.notes.append(
            "its values are in calibrated units, so the classes stay fixed; --adapt on lets them follow"
        )
    return findings


def judge_scene(scene: Scene, model: Model, findings: Sequence[Finding], mosaic: Mosaic, given: bool) -> dict[str, Any]:
    """The summary's keys on that. `given` says that the model was not learned from this input alone."""
    doubts = {}
    for index, finding in enumerate(findings):
        drawn_on = scene.strokes and scene.strokes[index]
        if (given or finding.guess) and not drawn_on:
            doubts[index + 1] = find_doubt(
                model, finding, mosaic.frame_residuals[index], mosaic.frame_counts[index, 1:]
            )
    ranked = sorted(((doubt, number) for number, doubt in doubts.items() if doubt), reverse=True)
    summary = {"adaptation": describe_adaptation(findings), "poor_fit": bool(ranked)}
    if not ranked:
        return summary | {"doubt": model.doubt, "doubt_score": None}
    (score, reason), number = ranked[0]
    where = f"frame {number}" + f" and {len(ranked) - 1} more" * (len(ranked) > 1) + ": "
    return summary | {"doubt": where * (len(findings) > 1) + reason, "doubt_score": round(score, 2)}
