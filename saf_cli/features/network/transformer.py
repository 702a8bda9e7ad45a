"""Loading and running the network. Only this module imports torch and transformers, and only when it is called."""

import functools
import hashlib
import inspect
import json
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.compiled.threads import thread_count
from saf_cli.errors import SafError
from saf_cli.extras import needing
from saf_cli.features.network.weights import CONFIG, PREPROCESSOR, WEIGHTS, find_folder
from saf_cli.host import overriding

LAYERS = 4  # Fixed by format 3: the features are those after each quarter of the layers.
_IMAGENET = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}
_loading = threading.Lock()


@dataclass(frozen=True, eq=False)
class Transformer:
    """`patch` is a cell's width in the pixels that the network gets, and `width` its number of features."""

    module: Any
    checksum: str
    patch: int
    width: int
    mean: np.ndarray
    deviation: np.ndarray

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """The features of each cell of a grey or RGB image from 0 to 1, last and in half precision."""
        import torch

        rows, columns = (length // self.patch for length in image.shape[:2])
        pixels = torch.from_numpy(np.moveaxis((image - self.mean) / self.deviation, -1, 0)[None].astype(np.float32))
        # Some networks take other sizes than the one that they were trained on only when asked to.
        asked = dict.fromkeys(
            {"interpolate_pos_encoding"} & inspect.signature(self.module.forward).parameters.keys(), True
        )
        threads = overriding(
            f"torch {threading.get_ident()}", thread_count(), torch.get_num_threads, torch.set_num_threads
        )
        with threads, torch.inference_mode():
            states = self.module(
                pixel_values=pixels.to(self.module.device), output_hidden_states=True, **asked
            ).hidden_states
            # The tokens of the class and of any registers come first.
            picked = [states[(len(states) - 1) * part // LAYERS][0, -rows * columns :] for part in range(1, LAYERS + 1)]
            features = torch.cat([torch.nn.functional.layer_norm(one, one.shape[-1:]) for one in picked], dim=-1)
        return features.cpu().numpy().astype(np.float16).reshape(rows, columns, self.width)


def load_network(name: str) -> Transformer:
    """A process loads it once, and again only if its weights have changed on disk."""
    with needing("pretrained", "--features pretrained"):
        import torch  # noqa: F401
        import transformers  # noqa: F401
    with _loading:
        folder = find_folder(name)
        return _load(name, folder, (folder / WEIGHTS).stat().st_mtime_ns)


@functools.lru_cache(1)
def _load(name: str, folder: Path, _modified: int) -> Transformer:
    import torch

    try:
        module = _build(folder)
        stated = json.loads((folder / PREPROCESSOR).read_bytes()) if (folder / PREPROCESSOR).is_file() else {}
        mean, deviation = (np.array(stated.get(key, usual), np.float32).reshape(3) for key, usual in _IMAGENET.items())
        with (folder / WEIGHTS).open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        device = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        patch, width = int(module.config.patch_size), LAYERS * module.config.hidden_size
        network = Transformer(module.eval().to(device), checksum, patch, width, mean, deviation)
        if not np.isfinite(network(np.zeros((patch, 2 * patch, 3), np.float32))).all():
            raise ValueError("its features are not finite")
    except MemoryError:
        raise
    except Exception as error:  # a foreign architecture may fail in any way
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0].replace(";", ",")[:100]
        raise SafError(
            f"{name} is no vision transformer that saf can run ({cause}); give --network a sound one, as DINOv2"
        ) from error
    return network


def _build(folder: Path) -> Any:
    """From transformers' own classes and the one file of weights. A configuration can also name code to run and other
    files to load, so only the settings of the architecture are taken from it."""
    import torch
    import transformers
    from safetensors.torch import load_file
    from transformers.utils import logging

    stated = json.loads((folder / CONFIG).read_bytes())
    if stated.get("model_type") not in transformers.CONFIG_MAPPING or "patch_size" not in stated:
        raise ValueError(f"its type is {stated.get('model_type')}")
    kind: Any = transformers.CONFIG_MAPPING[stated["model_type"]]
    own = inspect.signature(kind).parameters.keys() - inspect.signature(transformers.PretrainedConfig).parameters.keys()
    config = kind(**{key: value for key, value in stated.items() if key in own and not key.startswith("_")})
    architecture: Any = transformers.MODEL_MAPPING[kind]
    quiet = overriding("transformers", logging.CRITICAL, logging.get_verbosity, logging.set_verbosity)

    def show_bars(shown: bool) -> None:
        logging.enable_progress_bar() if shown else logging.disable_progress_bar()

    with quiet, overriding("transformers' bars", False, logging.is_progress_bar_enabled, show_bars):
        module, found = architecture.from_pretrained(
            None, config=config, state_dict=load_file(folder / WEIGHTS), dtype=torch.float32, output_loading_info=True
        )
    if any("pooler" not in key for key in found["missing_keys"]):  # they would be random
        raise ValueError("some of its weights are missing")
    return module
