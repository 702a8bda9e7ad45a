import csv
import itertools
import json

import imageio.v3 as iio
import networkx as nx
import numpy as np
import pytest

from benchmarks.scores import adjusted_rand_index
from saf_cli.cli import run
from tests.commands.running import listing

# Matplotlib would take these for mathtext, or miss their glyphs.
LEFT, RIGHT = ["007", "7", r"$\broken{$", "名前"], ["a", "b", "c"]
EDGES = [*itertools.combinations(LEFT, 2), *itertools.combinations(RIGHT, 2), ("7", "a"), ("alone", "alone")]


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "net.csv").write_text("".join(f"{a},{b}\n" for a, b in EDGES), encoding="utf-8")
    return tmp_path / "net.csv"


def labels_in(path):
    with path.open(encoding="utf-8", newline="") as table:
        return {row["node"]: int(row["label"]) for row in csv.DictReader(table)}


def test_it_writes_labels_a_drawing_a_trace_and_a_summary(file, capsys, recwarn):
    assert run(["graph", "net.csv", "--c", "2", "--trace", "--json", "--quiet"]) == 0
    printed, folder = capsys.readouterr(), file.parent / "saf-out"
    summary = json.loads(printed.out)
    assert (printed.err, recwarn.list) == ("", [])
    assert summary == json.loads((folder / "net.json").read_text())
    assert (summary["nodes"], summary["edges"], summary["sizes"], summary["isolated"]) == (8, 10, [4, 3], 1)
    assert set(listing(folder)) == {"net.json", *summary["outputs"].values()}
    assert labels_in(folder / "net.labels.csv") == dict.fromkeys(LEFT, 1) | dict.fromkeys(RIGHT, 2) | {"alone": 0}
    assert iio.imread(folder / "net.graph.png").std() > 0


def test_how_the_file_was_read_is_said_once(file, capsys):
    file.write_text(",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\n")
    assert run(["graph", "net.csv", "--c", "2"]) == 0
    assert capsys.readouterr().err.count("adjacency matrix") == 1


def weighted_repeats():
    """Three rows for each edge, whose sum depends on their order in the last bit."""
    return [(a, b, weight) for a, b in nx.cycle_graph(24).edges for weight in (0.1, 0.2, 0.3)]


@pytest.mark.parametrize(
    ("edges", "c"),
    [
        (nx.cycle_graph(30).edges, 3),
        (nx.ring_of_cliques(6, 4).edges, 4),
        (nx.disjoint_union_all([nx.complete_graph(4)] * 5).edges, 3),
        (nx.convert_node_labels_to_integers(nx.grid_2d_graph(26, 26)).edges, 5),
        (nx.barabasi_albert_graph(700, 2, seed=0).edges, 4),
        (weighted_repeats(), 3),
    ],
    ids=["cycle", "ring of cliques", "equal components", "grid", "hubs", "repeats"],
)
def test_the_order_of_the_edges_and_their_ends_does_not_matter(file, monkeypatch, edges, c):
    monkeypatch.setattr("saf_cli.jobs.find_communities.MOST_NODES", 0)  # no drawing
    rng, edges, results = np.random.default_rng(0), list(edges), []
    for _ in range(3):
        rows = [(*rng.permutation(edges[row][:2]), *edges[row][2:]) for row in rng.permutation(len(edges))]
        file.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        assert run(["graph", "net.csv", "--c", str(c), "--quiet"]) == 0
        results.append(labels_in(file.parent / "saf-out" / "net.labels.csv"))
    assert results[0] == results[1] == results[2]
    assert len(set(results[0].values())) == c


def test_a_large_graph_is_not_drawn(file):
    nx.write_edgelist(nx.ring_of_cliques(20, 26), file)
    assert run(["graph", "net.csv", "--c", "20", "-o", "out"]) == 0
    assert listing(file.parent / "out") == ["net.json", "net.labels.csv"]


def test_an_input_is_not_overwritten(file):
    content = file.read_bytes()
    (file.parent / "net.labels.csv").write_bytes(content)
    assert run(["graph", "net.csv", "--c", "2", "-o", "."]) == 0
    assert file.read_bytes() == (file.parent / "net.labels.csv").read_bytes() == content


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["net.csv"], 2, "--c"),
        (["net.csv", "--c", "0"], 2, "--c must be"),
        (["missing.csv", "--c", "2"], 1, "missing.csv: cannot read it"),
        (["net.csv", "--c", "2", "--weight", "calls"], 1, "net.csv: it has no header"),
    ],
)
def test_an_error_is_one_line(file, capsys, arguments, status, message):
    assert run(["graph", *arguments]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (file.parent / "saf-out").exists()


@pytest.mark.parametrize(("name", "c", "least"), [("football", 12, 0.89), ("polbooks", 3, 0.64)])
def test_public_graphs(data, tmp_path, name, c, least):
    path = data / "graphs" / f"{name}.gml"
    assert run(["graph", str(path), "--c", str(c), "-o", str(tmp_path)]) == 0
    labels, values = labels_in(tmp_path / f"{name}.labels.csv"), dict(nx.read_gml(path).nodes(data="value"))
    truth = np.unique([values[node] for node in labels], return_inverse=True)[1]
    assert adjusted_rand_index(np.array([*labels.values()]), truth) >= least
