"""Format 2, of release 0.2. It names a sequence of stages, where format 3 names a method and its extractors."""

import json
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from saf_cli.models.pixels.formats import version_3
from saf_cli.models.pixels.model import PixelModel

_METHODS = {
    "default": "planar",
    "guided": "guided",
    "gaussian": "gaussian",
    "windowed palette": "gaussian",
    "paper": "paper",
    "paper palette": "paper",
}


def read(arrays: Mapping[str, np.ndarray]) -> PixelModel:
    options, method = dict(json.loads(str(arrays["options"]))), _METHODS[str(arrays["sequence"])]
    extractors = ["cues"] if method == "guided" else ["texture"] * (options["features"] == "texture")
    added = {"method": method, "extractors": json.dumps(extractors)}
    if method == "planar":  # release 0.2 noted a σ that this flow never used
        added["options"] = json.dumps(options | {"sigma": "auto"})
    model = version_3.read(renamed(arrays) | {name: np.array(value) for name, value in added.items()})
    return replace(model, original=dict(arrays))


def renamed(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Formats 1 and 2 have σ among the options, and keep the projection of a texture as that of the values."""
    options = dict(json.loads(str(arrays["options"])))
    names = {"projection_mean": "texture_mean", "projection": "texture_projection"}
    names = names if options["features"] == "texture" else {}
    return {names.get(name, name): arrays[name] for name in arrays} | {"sigma": np.array(options["sigma"])}
