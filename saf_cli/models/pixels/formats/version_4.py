"""Format 4, which is the one that is written: the names of the model's parts, and the arrays of each part."""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from saf_cli.models.goodness import Baseline
from saf_cli.models.pixels.adaptation.reference import Lens, Reference
from saf_cli.models.pixels.contracts import Segmenter
from saf_cli.models.pixels.extractors.values import Values
from saf_cli.models.pixels.model import PixelModel
from saf_cli.models.pixels.plan import Plan
from saf_cli.models.pixels.segmenters.gaussian import GaussianFlow
from saf_cli.models.pixels.segmenters.guided import GuidedFlow
from saf_cli.models.pixels.segmenters.paper import PaperFlow
from saf_cli.models.pixels.segmenters.planar import PlanarFlow
from saf_cli.models.pixels.stored import Stored
from saf_cli.models.prototypes import label_type
from saf_cli.options import Options

_SEGMENTERS: tuple[type[Segmenter], ...] = (PlanarFlow, GuidedFlow, GaussianFlow, PaperFlow)


def read(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    method = {kind.name: kind for kind in _SEGMENTERS}[str(arrays["method"])]
    stored = Stored(arrays, Options(**json.loads(str(arrays["options"]))))
    model = read_parts(stored, method, tuple(json.loads(str(arrays["extractors"]))))
    centres, baseline = stored.real("centres", "prototypes", "features"), Baseline.from_array(arrays["baseline"])
    lens = Lens.of(model.values, stored.sizes["channels"])
    reference = Reference.from_arrays(stored, lens) if {"exposures", "imaging"} & arrays.keys() else None
    return replace(model, centres=centres, baseline=baseline, reference=reference)


def read_parts(stored: Stored, method: type[Segmenter], names: tuple[str, ...]) -> PixelModel:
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
