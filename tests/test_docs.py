"""The examples in the README and the docs run, and their links lead somewhere."""

import os
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from subprocess import PIPE

import pytest
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Their examples are slow, and do not depend on the size of the images.
HALF_SIZE = ("README.md", "first-folder.md", "parameters.md", "patches.md")


def examples(page):
    """Blocks marked `sh` or `python`. Those that install, or that need other machines, are marked otherwise."""
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def preloaded():
    """A folder with stand-ins for `saf` and `python -c` that skip the imports."""
    script = ROOT / "tests" / "preloaded.py"
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:  # its path must be short
        listener.bind(address := f"{folder}/socket")
        listener.listen()
        for name, program in (("saf", "saf"), ("run-python", "python")):
            client = shlex.join([sys.executable, "-I", "-S", str(script), "call", address, program])
            Path(folder, name).write_text(f'#!/bin/sh\nexec {client} "$@"\n')
            Path(folder, name).chmod(0o700)
        command = [sys.executable, "-P", script, "serve", str(listener.fileno())]
        server = subprocess.Popen(command, pass_fds=[listener.fileno()], stdin=PIPE, stdout=PIPE)
        listener.close()  # so that calls fail if the server does
        with server:
            yield folder
            server.kill()


def run(language, code, folder, preloaded=None):
    path = os.pathsep.join(filter(None, [preloaded, str(Path(sys.executable).parent), os.environ["PATH"]]))
    python = ["run-python"] if preloaded else [sys.executable, "-c"]
    command = [*(python if language == "python" else ["bash", "-euo", "pipefail", "-c"]), code]
    options = {"input": "", "capture_output": True, "text": True, "timeout": 300}
    return subprocess.run(command, cwd=folder, env=os.environ | {"PATH": path}, **options)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, preloaded):
    """The README's use the installed command itself."""
    samples = shutil.copytree(ROOT / "sample_images", tmp_path / "sample_images")
    for path in samples.rglob("*.png") if page.name in HALF_SIZE else ():
        if path.parent.name == "sections-truth":  # as large as its images, which are TIFFs
            continue
        with Image.open(path) as image:
            image.resize((image.width // 2, image.height // 2), Image.Resampling.NEAREST).save(path)
    for language, code in examples(page):
        done = run(language, code, tmp_path, None if page.parent == ROOT else preloaded)
        assert done.returncode == 0, f"{code}\n{done.stderr}"


@pytest.mark.parametrize(
    ("language", "code", "status", "message"),
    [("sh", "saf segment --no-such-flag | cat", 2, "saf: error"), ("python", "assert 1 > 2", 1, "AssertionError")],
)
def test_a_wrong_example_fails(tmp_path, preloaded, language, code, status, message):
    done = run(language, code, tmp_path, preloaded)
    assert done.returncode == status and message in done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


def anchors(page):
    """As GitHub makes them from headings: in lower case, without punctuation, and with hyphens for spaces."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_anchors_lead_to_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    assert not [(path, anchor) for path, anchor in links if anchor not in anchors(page.parent / (path or page.name))]
