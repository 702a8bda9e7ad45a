"""--kernel keops and --features pretrained on a GPU, against the same runs with the GPU hidden."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.markdown import table
from benchmarks.paper.common import MAX_STEPS, SAMPLES, SEA_STAR, disagreement, photo
from saf_cli.options import DEFAULT_NETWORK

CROP = np.s_[110:158, 180:244]
PAPER = ("--preset", "paper", "--c", "16", "--neigh", "7", "--max-steps", str(MAX_STEPS))


def run(image: np.ndarray, flags: tuple[str, ...], *, gpu: bool) -> tuple[np.ndarray, dict]:
    """The labels and the summary."""
    hidden = {} if gpu else {"CUDA_VISIBLE_DEVICES": ""}
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(image).save(path := Path(folder, "a.png"))
        command = [sys.executable, "-m", "saf_cli", "segment", path, *flags, "--json", "-o", folder]
        done = subprocess.run(command, env=os.environ | hidden, check=True, stdout=subprocess.PIPE)
        return np.array(Image.open(Path(folder, "a.labels.png"))), json.loads(done.stdout)


def compare(name: str, image: np.ndarray, flags: tuple[str, ...], on_cpu: tuple[str, ...] | None = None) -> list[str]:
    (found, fast), (expected, slow) = run(image, flags, gpu=True), run(image, on_cpu or flags, gpu=False)
    figures = (f"{one['steps']}; {one['seconds']:.1f} s" for one in (fast, slow))
    return [name, *figures, f"{100 * (1 - disagreement(found, expected)):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", default=DEFAULT_NETWORK)
    network = ("--features", "pretrained", "--network", parser.parse_args().network, "--c", "2")
    star, keops, rows = photo(SEA_STAR), (*PAPER, "--kernel", "keops"), []
    for gpu in (True, False):  # compiles
        run(star[:16, :16], (*keops, "--max-steps", "100"), gpu=gpu)
    for s in ("0", "1"):
        rows.append(compare(f"KeOps, 64 × 48, s = {s}", star[CROP], (*keops, "--s", s)))
        sketch = (*PAPER, "--s", s, "--landmarks", "1000")
        rows.append(
            compare(f"KeOps, 481 × 321, s = {s}; the CPU has 1,000 landmarks", star, (*keops, "--s", s), sketch)
        )
    rows.append(compare("KeOps, 64 × 48, s = 1, c = 6", star[CROP], (*keops, "--c", "6")))
    for name, image in (("sea star", star), ("cat", np.asarray(Image.open(SAMPLES / "cat.png")))):
        rows.append(compare(f"The network, {name}", image, network))
    print(table("Steps and seconds", ["Run", "GPU", "CPU", "Equal labels, %"], rows))


if __name__ == "__main__":
    main()
