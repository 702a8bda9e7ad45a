"""For each reader, a function that writes a damaged input, and returns its description and a call that reads it."""

import contextlib
import functools
import io
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.io
from PIL import Image

import saf_cli
from saf_cli.cli import run
from saf_cli.io.graphs import labels_csv, read_graph
from saf_cli.io.palette import read_palette
from saf_cli.io.read import open_image
from tests.fuzzing.mutations import mutate_arrays, mutate_bytes
from tests.graphs import test_graph_files
from tests.io import test_text_files

STORED = Path(__file__).resolve().parents[1] / "stored"
MODELS = sorted(STORED.glob("*.npz"))


def _cases(module, argument):
    """The name, if it has one, and the bytes of each file that a module's tests are parametrised with."""
    marks = [mark for test in vars(module).values() for mark in getattr(test, "__dict__", {}).get("pytestmark", ())]
    for names, rows in (mark.args for mark in marks if mark.name == "parametrize"):
        for row in rows:
            case = (
                {names: row} if isinstance(names, str) else dict(zip(names, getattr(row, "values", row), strict=True))
            )
            if content := case.get(argument):
                yield case.get("name", "input.txt"), content if isinstance(content, bytes) else content.encode()


@functools.cache
def _graph_files():
    """Those of the tests, and some from other programs' writers."""
    graph = nx.barbell_graph(3, 0)
    nx.set_edge_attributes(graph, 2.5, "weight")
    matrix, written = nx.to_scipy_sparse_array(graph), [("g.graphml", test_graph_files.yed("A", "B").encode())]
    for name, write in [
        ("g.gml", lambda file: nx.write_gml(graph, file)),
        ("g.graphml", lambda file: nx.write_graphml(graph, file)),
        ("g.mtx", lambda file: scipy.io.mmwrite(file, matrix)),
        ("g.mtx", lambda file: scipy.io.mmwrite(file, matrix.toarray())),
    ]:
        write(file := io.BytesIO())
        written.append((name, file.getvalue()))
    return list(_cases(test_graph_files, "content")), written


def graphs(folder, random, turn):
    name, content = random.choice(random.choices(_graph_files(), (3, 1))[0])
    (path := folder / name).write_bytes(mutate_bytes(content, random))
    options = random.choice([{}, {}, {}, {"weight": "none"}, {"weight": "weight"}, {"header": True}, {"header": False}])

    def read():
        graph = read_graph(path, **options)
        assert len(set(graph.names)) == graph.adjacency.shape[0] and np.isfinite(graph.adjacency.data).all()
        labels = saf_cli.cluster_graph(graph.adjacency, 2, max_steps=3).labels
        labels_csv(graph.names, labels.tolist()).encode()

    return f"{name} {options}", read


@functools.cache
def _palette_files():
    return list(_cases(test_text_files, "text"))


def palettes(folder, random, turn):
    (path := folder / "palette.txt").write_bytes(mutate_bytes(random.choice(_palette_files())[1], random))

    def read():
        palette = read_palette(path)
        assert palette.colours.ndim == 2 and np.isfinite(palette.colours).all()
        assert len(palette.names) in (0, len(palette.colours))
        "".join(palette.names).encode()

    return path.name, read


NETPBM = [
    b"P2\n# grey\n3 2\n255\n0 1 2\n3 4 255\n",
    b"P3 2 1 1000 1 2 3 4 5 1000\n",
    b"P5 3 2 255\n" + bytes(range(6)),
    (b"P6\n2 2\n4095\n" + bytes(range(12)) + bytes(12)) * 2,
    b"Pf\n3 2\n-1.0\n" + np.arange(6, dtype="<f4").tobytes(),
    b"PF\n1 2\n1.0\n" + np.arange(6, dtype=">f4").tobytes(),
]


def netpbm(folder, random, turn):
    (path := folder / "image.pnm").write_bytes(mutate_bytes(random.choice(NETPBM), random))

    def read():
        with open_image(path) as source:
            for frame in source.frames:
                assert frame.read().values.shape == (*frame.shape, frame.channels)

    return path.name, read


@functools.cache
def _arrays(path):
    with np.load(path) as archive:
        return dict(archive)


def models(folder, random, turn):
    """Takes the stored files in turn, and runs the whole command on a small image."""
    stored, path, image = MODELS[turn % len(MODELS)], folder / "model.npz", folder / "image.png"
    if not image.exists():
        Image.open(STORED / "cat.png").resize((24, 16)).save(image)
    if random.random() < 0.1:
        path.write_bytes(mutate_bytes(stored.read_bytes(), random))
        part = "the archive"
    else:
        arrays, part = mutate_arrays(_arrays(stored), random)
        np.savez(path, **arrays)

    def segment():
        with contextlib.redirect_stderr(io.StringIO()) as messages:
            status = run(["segment", str(image), "--model", str(path), "-o", str(folder / "out"), "-q"])
        if status:
            raise saf_cli.SafError(messages.getvalue().strip())

    return f"{part} of {stored.name}", segment


TARGETS = {target.__name__: target for target in (graphs, palettes, netpbm, models)}
