"""A reader for each format version of a pixel model. Earlier ones are translated into the parts of the latest."""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from saf_cli.flow.planar.stepper import UNCAPPED
from saf_cli.models.confidence import Baseline
from saf_cli.models.pixels.adaptation.reference import Reference, Scaler
from saf_cli.models.pixels.contracts import Segmenter, Stored
from saf_cli.models.pixels.extractors.values import Values
from saf_cli.models.pixels.model import PixelModel
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.pixels.segmenters.guided import GuidedFlow
from saf_cli.models.pixels.segmenters.paper import GaussianFlow, PaperFlow
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.prototypes import label_type
from saf_cli.options import Options

_SEGMENTERS: dict[str, type[Segmenter]] = {one.name: one for one in (PlanarFlow, GuidedFlow, GaussianFlow, PaperFlow)}
_TYPICAL_STROKE_ERROR = 0.05
_RENAMED_METHODS = {"default": "planar", "windowed palette": "gaussian", "paper palette": "paper"}  # of format 2


def read_format_4(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    """The one that is written: the names of the model's parts, and the arrays of each part."""
    method = _SEGMENTERS[str(arrays["method"])]
    stored = Stored(arrays, Options(**json.loads(str(arrays["options"]))))
    model = _read_parts(stored, method, tuple(json.loads(str(arrays["extractors"]))))
    centres, baseline = stored.real("centres", "prototypes", "features"), Baseline.from_array(arrays["baseline"])
    scaler = Scaler.of(model.values, stored.sizes["channels"])
    reference = Reference.from_arrays(stored, scaler) if {"exposures", "imaging"} & arrays.keys() else None
    return replace(model, centres=centres, baseline=baseline, reference=reference)


def _read_parts(stored: Stored, method: type[Segmenter], names: tuple[str, ...]) -> PixelModel:
    """A model with this segmenter and these extractors, but without centres or a baseline."""
    plan, prototypes = Plan(stored.options, method, Values, names), stored.real("prototypes", "prototypes", "channels")
    ndim = stored.sizes["ndim"] = int(stored.integer("ndim", 2, 3))
    numbering = stored.integer("ids", 1, len(prototypes), "survivors").astype(label_type(len(prototypes)))
    values = Values.from_arrays(stored)
    width = stored.sizes["values"] = values.widths(prototypes.shape[1], ndim)["values"]
    extractors = {name: kind.from_arrays(stored) for name, kind in zip(names, plan.kinds, strict=True)}
    widths = {name: count for one in extractors.values() for name, count in one.widths(width, ndim).items()}
    stored.sizes["features"] = sum(widths.values()) if widths and not plan.guided else width
    segmenter = method.from_arrays(stored, widths)
    return PixelModel(
        options=stored.options,
        scaling=values.mapping.scaling,
        prototypes=prototypes,
        steps=segmenter.steps,
        stop="max_steps" if segmenter.steps >= stored.options.max_steps else "converged",
        ndim=ndim,
        values=values,
        extractors=extractors,
        segmenter=segmenter,
        numbering=numbering,
        centres=None,
    )


def read_format_3(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    """Of release 0.3. Its logarithms are never mirrored, and its contrasts follow the light as the ground."""
    light = dict(json.loads(str(arrays["choice"]))).get("light", 1.0)
    added = {"flattening_powers": [light, 1.0], "log_mirrored": 0}
    if "priors" in arrays:  # of strokes; the rows are for other images and for the drawn one
        (_, trust), (prior, _) = arrays["trust"], arrays["priors"]
        added |= {"trust": trust, "prior": prior, "context": 0, "stroke_error": _TYPICAL_STROKE_ERROR}
    return read_format_4({**arrays, **{name: np.array(value) for name, value in added.items()}})


def read_format_2(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    """Of release 0.2. It names a sequence of stages, where format 3 names a method and its extractors."""
    options, sequence = dict(json.loads(str(arrays["options"]))), str(arrays["sequence"])
    method = _RENAMED_METHODS.get(sequence, sequence)
    extractors = ["cues"] if method == "guided" else ["texture"] if options["features"] == "texture" else []
    added = {"method": method, "extractors": json.dumps(extractors)}
    if method == "planar":  # release 0.2 noted a σ that this flow never used
        added["options"] = json.dumps(options | {"sigma": "auto"})
    model = read_format_3(_renamed(arrays) | {name: np.array(value) for name, value in added.items()})
    return replace(model, original=dict(arrays))


def _renamed(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Formats 1 and 2 have σ among the options, and keep the projection of a texture as that of the values."""
    options = dict(json.loads(str(arrays["options"])))
    names = {"projection_mean": "texture_mean", "projection": "texture_projection"}
    names = names if options["features"] == "texture" else {}
    return {names.get(name, name): arrays[name] for name in arrays} | {"sigma": np.array(options["sigma"])}


def read_format_1(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    """Of release 0.1: the paper's flow, and then any mean-field iterations, which become updates of the default."""
    options = replace(Options(**json.loads(str(arrays["options"]))), space="raw", flatten="off")
    texture, method, added = options.features == "texture", "paper", dict[str, object](choice="{}")
    if len(a := arrays["pass_a"]):
        method, couplings = "gaussian", np.reshape(arrays["pass_constants"], (len(a), 2))[:, 0]
        added |= {"planar_origin": arrays["origin"], "planar_constants": [1.0, 1.0], "averagings": np.empty((0, 2))}
        added["planar_centres"] = np.zeros((a.shape[-1], *arrays["origin"].shape))  # the paper's flow is the start
        added["update_a"] = np.roll(a, 1, axis=1)  # its planes were (f, |f|², 1)
        added["update_constants"] = [(coupling, UNCAPPED) for coupling in couplings]
    stored = Stored(_renamed(arrays) | {name: np.array(value) for name, value in added.items()}, options)
    model = _read_parts(stored, _SEGMENTERS[method], ("texture",) if texture else ())
    centres = None if texture else model.scaling.to_features(model.prototypes)
    if centres is not None and "projection" in arrays:
        centres = (centres - arrays["projection_mean"]) @ arrays["projection"]
    return replace(model, centres=centres, original=dict(arrays))


READERS = {1: read_format_1, 2: read_format_2, 3: read_format_3, 4: read_format_4}
