"""Finding, loading and running the network. Only this module imports torch and transformers, and only when called."""

import contextlib
import copy
import functools
import hashlib
import inspect
import json
import re
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from saf_cli.compiled.threads import thread_count
from saf_cli.errors import SafError, brief, needing
from saf_cli.host import overriding, silencing
from saf_cli.messages import flag, gpu_failed, note

LAYERS = 4  # Fixed by format 3: the features are those after each quarter of the layers.
_IMAGENET = {"image_mean": (0.485, 0.456, 0.406), "image_std": (0.229, 0.224, 0.225)}
_loading = threading.Lock()

_WEIGHTS, _CONFIG, _PREPROCESSOR = "model.safetensors", "config.json", "preprocessor_config.json"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


@dataclass(frozen=True, eq=False)
class Transformer:
    """`patch` is a cell's width in the pixels that the network gets, and `width` its number of features.
    `normalisation` has the mean of red, green and blue that it expects, and then their standard deviations."""

    module: Any
    checksum: str
    patch: int
    width: int
    normalisation: np.ndarray
    on_gpu: dict[str, Any] = field(default_factory=dict)  # a copy, since a failed GPU may not give the weights back

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """The features of each cell of a grey or RGB image from 0 to 1, last and in half precision."""
        import torch

        states = self.states(image)
        picked = [states[(len(states) - 1) * part // LAYERS] for part in range(1, LAYERS + 1)]
        features = torch.cat([torch.nn.functional.layer_norm(one, one.shape[-1:]) for one in picked], dim=-1)
        return features.numpy().astype(np.float16).reshape(len(image) // self.patch, -1, self.width)

    def states(self, image: np.ndarray) -> list[Any]:
        """The cells' tokens before the first layer and after each. If a GPU fails, the CPU takes over for good."""
        import torch

        cells, (mean, deviation) = image.shape[0] * image.shape[1] // self.patch**2, self.normalisation
        pixels = torch.from_numpy(np.moveaxis((image - mean) / deviation, -1, 0)[None].astype(np.float32))
        # Some networks take other sizes than the one that they were trained on only when asked to.
        known = inspect.signature(self.module.forward).parameters
        asked = {"interpolate_pos_encoding": True} if "interpolate_pos_encoding" in known else {}

        def run(module: Any) -> list[Any]:
            output = module(pixel_values=pixels.to(module.device), output_hidden_states=True, **asked)
            return [state[0, -cells:].cpu() for state in output.hidden_states]  # after the class and any registers

        setting = f"torch {threading.get_ident()}"
        with overriding(setting, thread_count(), torch.get_num_threads, torch.set_num_threads), torch.inference_mode():
            if accelerated := self.on_gpu.get("module"):
                try:
                    return run(accelerated)
                except Exception as error:  # it may lack memory, a driver or an operation
                    if self.on_gpu.pop("module", None):
                        gpu_failed(brief(error))
            return run(self.module)


def load_network(name: str) -> Transformer:
    """A process loads it once, and again only if its weights have changed on disk."""
    with needing("pretrained", flag("features", "pretrained")):
        import torch  # noqa: F401
        import transformers  # noqa: F401
    with _loading:
        folder = _find_folder(name)
        return _load(name, folder, (folder / _WEIGHTS).stat().st_mtime_ns)


@functools.lru_cache(1)
def _load(name: str, folder: Path, _modified: int) -> Transformer:
    try:
        module = _build(folder).eval()
        stated = json.loads((folder / _PREPROCESSOR).read_bytes()) if (folder / _PREPROCESSOR).is_file() else {}
        normalisation = np.array([stated.get(key, usual) for key, usual in _IMAGENET.items()], np.float32).reshape(2, 3)
        with (folder / _WEIGHTS).open("rb") as file:
            checksum = hashlib.file_digest(file, "sha256").hexdigest()
        patch, width = int(module.config.patch_size), LAYERS * module.config.hidden_size
        network = Transformer(module, checksum, patch, width, normalisation)
        _check_cells(network)
    except MemoryError:
        raise
    except Exception as error:  # a foreign architecture may fail in any way
        raise SafError(
            f"{name} is no vision transformer that saf can run ({brief(error)}); "
            f"give {flag('network')} a sound one, as DINOv2"
        ) from error
    _copy_to_gpu(network)
    return network


def _check_cells(network: Transformer) -> None:
    """Light up single cells of a black image: each must change the very token that is taken for it."""
    black = np.zeros((2 * network.patch, 3 * network.patch, 3), np.float32)
    if not np.isfinite(network(black)).all():
        raise ValueError("its features are not finite")
    before = network.states(black)[0]
    for cell in (1, 5):
        lit = np.kron(np.arange(6).reshape(2, 3, 1) == cell, np.ones((network.patch, network.patch, 3)))
        if (network.states(lit)[0] - before).norm(dim=-1).argmax() != cell:
            raise ValueError("its last tokens are not the image's cells, row by row")


def _copy_to_gpu(network: Transformer) -> None:
    import torch

    try:
        if device := "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else None:
            network.on_gpu["module"] = copy.deepcopy(network.module).to(device)
            note("The network runs on the GPU.", "once")
    except Exception as error:
        gpu_failed(brief(error))


def _build(folder: Path) -> Any:
    """From transformers' own classes and the one file of weights. A configuration can also name code to run and other
    files to load, so only the settings of the architecture are taken from it."""
    import torch
    import transformers
    from safetensors.torch import load_file
    from transformers.utils import logging as chatter

    stated = json.loads((folder / _CONFIG).read_bytes())
    if stated.get("model_type") not in transformers.CONFIG_MAPPING or "patch_size" not in stated:
        raise ValueError(f"its type is {stated.get('model_type')}")
    kind: Any = transformers.CONFIG_MAPPING[stated["model_type"]]
    own = inspect.signature(kind).parameters.keys() - inspect.signature(transformers.PretrainedConfig).parameters.keys()
    config = kind(**{key: value for key, value in stated.items() if key in own and not key.startswith("_")})
    architecture: Any = transformers.MODEL_MAPPING[kind]
    quiet = overriding("transformers", chatter.CRITICAL, chatter.get_verbosity, chatter.set_verbosity)

    def show_bars(shown: bool) -> None:
        chatter.enable_progress_bar() if shown else chatter.disable_progress_bar()

    with quiet, overriding("transformers' bars", False, chatter.is_progress_bar_enabled, show_bars):
        module, found = architecture.from_pretrained(
            None, config=config, state_dict=load_file(folder / _WEIGHTS), dtype=torch.float32, output_loading_info=True
        )
    if any("pooler" not in key for key in found["missing_keys"]):  # they would be random
        raise ValueError("some of its weights are missing")
    return module


def _find_folder(name: str) -> Path:
    """The folder with the network's weights and configuration. The hub is asked only if the cache lacks them."""
    option = flag("network")
    if Path(name).is_dir():
        if not all((Path(name) / file).is_file() for file in (_WEIGHTS, _CONFIG)):
            raise SafError(f"{name} lacks {_WEIGHTS} or {_CONFIG}; give {option} a folder that has both")
        return Path(name)
    if not _HUB_NAME.fullmatch(name):
        raise SafError(f"there is no folder {name}; give {option} a folder, or a name such as facebook/dinov2-small")
    from huggingface_hub import try_to_load_from_cache

    # The cache also remembers a file that the hub lacks, and answers None only for one that it was never asked for.
    weights, config, preprocessor = (try_to_load_from_cache(name, file) for file in (_WEIGHTS, _CONFIG, _PREPROCESSOR))
    if isinstance(weights, str) and isinstance(config, str) and preprocessor is not None:
        return Path(weights).parent
    return _download(name, f"{_PREPROCESSOR} of {name}" if weights and config else name)


def _download(name: str, missing: str) -> Path:
    """Only these three files, so neither code nor a pickle ever arrives. The weights come last."""
    from huggingface_hub import constants, errors, get_hf_file_metadata, hf_hub_download, hf_hub_url, utils

    option = flag("network")
    if constants.HF_HUB_OFFLINE:
        raise SafError(f"{missing} is not in the cache, and HF_HUB_OFFLINE is set; unset it, or give {option} a folder")
    try:
        with silencing("huggingface_hub", module="huggingface_hub"), utils.disable_progress_bars():
            size = get_hf_file_metadata(hf_hub_url(name, _WEIGHTS), timeout=30).size or 0
            source = f"{name} ({size / 1e6:.0f} MB) from the Hugging Face hub"
            note(f"Downloading the network {source} into {constants.HF_HUB_CACHE}. This is done once.")
            hf_hub_download(name, _CONFIG)
            with contextlib.suppress(errors.EntryNotFoundError):
                hf_hub_download(name, _PREPROCESSOR)
            return Path(hf_hub_download(name, _WEIGHTS)).parent
    except errors.GatedRepoError as error:
        raise SafError(f"{name} is gated; accept its terms on the hub, and log in with `hf auth login`") from error
    except Exception as error:  # the hub's client passes on those of its own HTTP library
        if getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404):
            raise SafError(f"the hub offers no {_WEIGHTS} of {name}; check {option}, which needs that file") from error
        raise SafError(
            f"{missing} is not in the cache, and could not be downloaded ({type(error).__name__}); "
            f"check the connection and the disk, or give {option} a folder with a copy"
        ) from error
