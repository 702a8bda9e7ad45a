"""Finding a network's files: in a folder, in the cache of the Hugging Face hub, or on the hub itself."""

import logging
import re
from pathlib import Path

from saf_cli.errors import SafError
from saf_cli.host import silencing

WEIGHTS, CONFIG, PREPROCESSOR = "model.safetensors", "config.json", "preprocessor_config.json"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def find_folder(name: str) -> Path:
    """The folder with the network's weights and configuration. The hub is asked only if the cache lacks them."""
    if Path(name).is_dir():
        if not all((Path(name) / file).is_file() for file in (WEIGHTS, CONFIG)):
            raise SafError(f"{name} lacks {WEIGHTS} or {CONFIG}; give --network a folder that has both")
        return Path(name)
    if not _HUB_NAME.fullmatch(name):
        raise SafError(f"there is no folder {name}; give --network a folder, or a name such as facebook/dinov2-small")
    from huggingface_hub import try_to_load_from_cache

    # The cache also remembers a file that the hub lacks, and answers None only for one that it was never asked for.
    weights, config, preprocessor = (try_to_load_from_cache(name, file) for file in (WEIGHTS, CONFIG, PREPROCESSOR))
    if isinstance(weights, str) and isinstance(config, str) and preprocessor is not None:
        return Path(weights).parent
    return _download(name, f"{PREPROCESSOR} of {name}" if weights and config else name)


def _download(name: str, missing: str) -> Path:
    """Only these three files, so neither code nor a pickle ever arrives. The weights come last."""
    from huggingface_hub import constants, errors, get_hf_file_metadata, hf_hub_download, hf_hub_url, utils

    if constants.HF_HUB_OFFLINE:
        raise SafError(
            f"{missing} is not in the cache, and HF_HUB_OFFLINE is set; unset it, or give --network a folder"
        )
    try:
        with silencing("huggingface_hub", module="huggingface_hub"), utils.disable_progress_bars():
            size = get_hf_file_metadata(hf_hub_url(name, WEIGHTS), timeout=30).size or 0
            message = "Downloading the network %s (%.0f MB) from the Hugging Face hub into %s. This is done once."
            logging.getLogger("saf_cli").info(message, name, size / 1e6, constants.HF_HUB_CACHE)
            hf_hub_download(name, CONFIG)
            try:
                hf_hub_download(name, PREPROCESSOR)
            except errors.EntryNotFoundError:
                logging.getLogger("saf_cli").debug("%s has no %s", name, PREPROCESSOR)
            return Path(hf_hub_download(name, WEIGHTS)).parent
    except errors.GatedRepoError as error:
        raise SafError(f"{name} is gated; accept its terms on the hub, and log in with `hf auth login`") from error
    except Exception as error:  # the hub's client passes on those of its own HTTP library
        if getattr(getattr(error, "response", None), "status_code", None) in (401, 403, 404):
            raise SafError(f"the hub offers no {WEIGHTS} of {name}; check --network, which needs that file") from error
        raise SafError(
            f"{missing} is not in the cache, and could not be downloaded ({type(error).__name__}); "
            "check the connection and the disk, or give --network a folder with a copy"
        ) from error
