import csv
import io
import re

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from saf_cli.errors import SafError
from saf_cli.io.graphs import labels_csv, read_graph

WEIGHTED = {("007", "7"): 1.5, ("7", "Zoë"): 2, ("007", "Zoë"): 3}
PLAIN = "007,7,1.5\n7,Zoë,2\nZoë,007,3\n"
MATRIX = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="edges.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(tmp_path / name, **options)

    return read


def edges(graph):
    return {tuple(sorted((graph.names[i], graph.names[j]))): w for (i, j), w in graph.adjacency.todok().items()}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace(",", "  ").replace("\n", " # note\n"),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace(",", "|").replace("\n", "\r"),
        "007\t7\t1.5\n7 Zoë 2\nZoë\t007 3\n",
        ("Source,Target,Weight\n" + PLAIN).replace("\n", "\r\n").encode("utf-8-sig"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        "Calls in May,,\n,,\nfrom,to,count\n" + PLAIN + ",,\n",
        "caller,callee,minutes\n" + PLAIN,
        "# a comment\n% another\n#source,target,weight\n" + PLAIN,
        ',"007" ,,"7",1.5\n,7,,Zoë,2,\n,Zoë,,007,3\n',
        ",weight,target,source,type\n0,1.5,7,007,x\n1,2,Zoë,7,x\n2,3,007,Zoë,x\n",
        "source,target,weight\n007,7,1.5\nsource,target,weight\n7,Zoë,2\nZoë,007,3\n",
        "007 7 {'weight': 1.5, 'kind': 'a'}\n7 Zoë {'weight': np.float64(2.0)}\nZoë 007 {'weight': 3}\n",
    ],
)
def test_an_edge_list_is_read_however_it_was_saved(read, content):
    graph = read(content)
    assert (graph.names, edges(graph)) == (["007", "7", "Zoë"], WEIGHTED)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("a,b\nb,c\n", ["a", "b", "c"]),
        ("u,v\n1,2\n", ["1", "2"]),
        ("node1,node2\nnode2,node3\n", ["node1", "node2", "node3"]),
        ("node1,node2\na,b\n", ["a", "b"]),
        ("go,from\nfrom,to\n", ["go", "from", "to"]),
        ('New York,"Smith, J"\nNA,New York\n', ["New York", "Smith, J", "NA"]),
        ("#ai,#ml\n#ml,nan\n", ["#ai", "#ml", "nan"]),
    ],
)
def test_headers_are_told_from_edges(read, content, names):
    assert read(content).names == names


def test_an_ambiguous_header_needs_a_flag(read):
    content = "person,friend\nann,bob\n"
    with pytest.raises(SafError, match=r"line 1 .* --header or --no-header"):
        read(content)
    assert read(content, header=True).names == ["ann", "bob"]
    assert read(content, header=False).names == ["person", "friend", "ann", "bob"]


def test_loops_repeats_and_single_nodes(read):
    graph = read("a,b,1\nb,a,2\na,b,4\nc,c,5\nd\ne,A,0\n")
    assert (graph.names, edges(graph)) == ([*"abcdeA"], {("a", "b"): 7})
    for note in ("1 self-loop", "2 repeated", "line 5", "'a' and 'A'"):
        assert note in " ".join(graph.notes)


def test_the_weight_column_can_be_chosen(read):
    content = "source,target,calls,minutes\na,b,2,30\n"
    assert edges(read(content)) == edges(read(content, weight="none")) == {("a", "b"): 1}
    assert "--weight" in read(content).notes[0]
    assert edges(read(content, weight="Minutes")) == {("a", "b"): 30}
    assert edges(read("source,target,year\na,b,2020\n")) == {("a", "b"): 1}
    with pytest.raises(SafError, match="calls, minutes, none"):
        read(content, weight="hours")


@pytest.mark.parametrize("suffix", ["gml", "graphml"])
def test_what_networkx_writes_is_read(read, suffix):
    graph, file = nx.MultiDiGraph(), io.BytesIO()
    graph.add_weighted_edges_from([("007", "7", 1), ("7", "007", 0.5), ("7", "Zoë", 2), ("Zoë", "007", 3)])
    graph.add_node('A & "B"')
    getattr(nx, f"write_{suffix}")(graph, file)
    for name in (f"graph.{suffix}", "graph.txt"):
        found = read(file.getvalue(), name)
        assert (found.names, edges(found)) == (list(graph), WEIGHTED)


@pytest.mark.parametrize(
    "content",
    [
        ",007,7,Zoë\n007,0,1.5,3\n7,1.5,0,2\nZoë,3,2,0\n",
        "\t007\t7\tZoë\nZoë\t3\t2\t-\n007\t-\t1.5\t3\n7\t1.5\t-\t2\n",
        "Calls in May;;;\n;007;7;Zoë\n007;;3,0;6\n7;;;4\nZoë;;;\n",
        "007,0,1.5,3\n7,1.5,0,2\nZoë,3,2,0\n",
    ],
)
def test_an_adjacency_matrix_is_read_however_it_was_saved(read, content):
    graph = read(content)
    assert (graph.names, edges(graph)) == (["007", "7", "Zoë"], WEIGHTED)
    assert "adjacency matrix" in graph.notes[0]


@pytest.mark.parametrize("names", [[*"abcde"], [*"12345"]])
@pytest.mark.parametrize("layout", ["pandas", "corner", "R", "above", "bare"])
@pytest.mark.parametrize("weight", [None, "none"])
def test_the_names_of_a_matrix_may_stand_anywhere(read, names, layout, weight):
    matrix = nx.to_numpy_array(nx.path_graph(5), dtype=int)
    above = {"pandas": [["", *names]], "corner": [["node", *names]], "bare": []}.get(layout, [names])
    beside = layout not in ("above", "bare")
    rows = above + [[name] * beside + list(map(str, row)) for name, row in zip(names, matrix, strict=True)]
    graph = read("\n".join(map((" " if layout == "R" else ",").join, rows)), weight=weight)
    assert graph.names == ([*"12345"] if layout == "bare" else names)
    np.testing.assert_array_equal(graph.adjacency.toarray(), matrix)


@pytest.mark.parametrize(
    ("content", "count"),
    [
        ("a,b,1\na,c,1\nb,c,2\n", 3),
        ("1,2,3\n2,3,1\n3,1,2\n", 3),
        (",0,1,2\n0,1,2,5\n1,2,3,5\n2,3,4,5\n3,4,1,5\n", 4),
        ("source,target,weight,year\n1,2,1,9\n2,3,1,9\n3,4,1,9\n4,1,1,9\n", 4),
    ],
)
def test_a_square_edge_list_is_no_matrix(read, content, count):
    graph = read(content)
    assert graph.edges == count and "matrix" not in " ".join(graph.notes)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.sif", "a binds b c\nb inhibits c\na binds b\nd\n"),
        ("g.sif", "source\tinteraction\ttarget\na\tacts on\tb\tc\nb\t-1\tc\nd\n"),
        ("g.txt", "a\tpp\tb\na\tpd\tc\nb\tpp\tc\nd\n"),
    ],
)
@pytest.mark.parametrize("weight", [None, "none"])
def test_the_relations_of_sif_are_no_nodes(read, name, content, weight):
    graph = read(content, name, weight=weight)
    assert (graph.names, edges(graph)) == ([*"abcd"], dict.fromkeys([("a", "b"), ("a", "c"), ("b", "c")], 1))


@pytest.mark.parametrize("content", ["a,binds,b\nb,cuts,c\nc,binds,a\n", "a binds b\na binds c\n"])
def test_relations_in_an_edge_list_are_refused_even_without_weights(read, content):
    with pytest.raises(SafError, match="SIF"):
        read(content, weight="none", header=False)


def yed(*labels):
    nodes = "".join(
        f'<node id="n0::n{i}"><data key="d"><y:ShapeNode><y:NodeLabel hasText="false"/><y:NodeLabel>{label}'
        "<y:LabelModel>\n</y:LabelModel>\n</y:NodeLabel></y:ShapeNode></data></node>"
        for i, label in enumerate(labels)
    )
    return (
        '<graphml xmlns:y="http://www.yworks.com/xml/graphml"><key id="d" for="node" yfiles.type="nodegraphics"/>'
        '<graph><node id="n0" yfiles.foldertype="group"><data key="d"><y:NodeLabel>Group</y:NodeLabel></data>'
        f'<graph>{nodes}</graph></node><edge source="n0::n0" target="n0::n1"/></graph></graphml>'
    )


def test_the_labels_of_yed_are_the_names(read):
    assert read(yed("R&amp;D", "New\nYork"), "g.graphml").names == ["R&D", "New York"]
    assert read(yed("A", "", "B", "B"), "g.graphml").names == ["A", "n0::n1", "B (n0::n2)", "B (n0::n3)"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("g.csv", "{0},a\n{1},b\n"),
        ("g.csv", ",{0},a,b\n{1},0,1,1\na,1,0,0\nb,1,0,0\n"),
        ("g.sif", "{0} pp a\n{1} pp b\n"),
        (
            "g.gml",
            'graph [ node [ id "{0}" ] node [ id "a" ] node [ id "b" ] '
            'edge [ source "{0}" target "a" ] edge [ source "{1}" target "b" ] ]',
        ),
        (
            "g.graphml",
            '<graphml><graph><node id="{0}"/><node id="a"/><node id="b"/>'
            '<edge source="{0}" target="a"/><edge source="{1}" target="b"/></graph></graphml>',
        ),
    ],
)
@pytest.mark.parametrize("spellings", [("Zo\xeb", "Zoe\u0308"), ("Zoe\u0308", "Zo\xeb")])
def test_a_name_in_two_unicode_forms_is_one_node_in_its_first_spelling(read, name, content, spellings):
    graph = read(content.format(*spellings), name)
    assert (graph.names, graph.edges) == ([spellings[0], "a", "b"], 2)


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_scipys_unsigned_integers_are_read(read, form):
    matrix, file = np.array([[0, 7], [7, 0]], np.uint64), io.BytesIO()
    scipy.io.mmwrite(file, form(matrix))
    assert b"unsigned-integer" in file.getvalue()
    assert edges(read(file.getvalue(), "g.mtx")) == {("1", "2"): 7}


def test_gml_falls_back_on_ids(read):
    graph = read('graph [ node [ id 01 label "x" ] node [ id 1 label "x" ] edge [ source 01 target 1 value 4 ] ]')
    assert edges(graph) == {("01", "1"): 4}


def test_graphml_defaults_names_and_code_pages(read):
    content = """<?xml version="1.0" encoding="ISO-8859-1"?><graphml>
        <key id="w" for="edge" attr.name="weight"><default>2</default></key><key id="n" for="node" attr.name="name"/>
        <graph><edge source="n0" target="n1"/><node id="n0"><data key="n">Zoë</data></node>
        <node id="n1"><data key="n">Al</data></node></graph></graphml>"""
    assert edges(read(content.encode("latin-1"), "g.graphml")) == {("Al", "Zoë"): 2}


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_what_scipy_writes_is_read(read, form, symmetry):
    matrix, file = np.array([[0, 1.5, 3, 0], [1.5, 0, 2, 0], [3, 2, 0, 0], [0, 0, 0, 0]]), io.BytesIO()
    scipy.io.mmwrite(file, form(matrix), symmetry=symmetry)
    graph = read(file.getvalue(), "g.mtx")
    assert (graph.names, graph.notes) == ([*"1234"], [])
    np.testing.assert_array_equal(graph.adjacency.toarray(), matrix)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("g.csv", "a,b,1\n\n# note\nb,c,-2\n", "line 4: the weight -2 is negative"),
        ("g.csv", "a,b,1\nb,c,nan\n", "line 2: the weight 'nan'"),
        ("g.csv", "a,b,1\nb,c\n", "line 2: the edge has no weight"),
        ("g.csv", "a,b,1\nTotal,,1\n", "line 2 lacks one end"),
        ("g.csv", "a,b,1\nb,c,1,5\n", "line 2 has 4 columns"),
        ("g.csv", "source,target\nSmith, J,b\n", "line 2 has 3 columns"),
        ("g.csv", 'a,b\n"b,c\nc,a\n', "line 2 cannot be split"),
        ("g.tsv", "a\tb\t1,200\nb\tc\t7\n", "line 1: .* decimals or thousands"),
        ("g.csv", "a;b;1,5\nb;c;1.200\n", "line 2: .* decimals or thousands"),
        ("g.csv", "a,b\nZoë,a\n".encode("cp1252"), "line 2 is not UTF-8"),
        ("g.csv", ",a,b,c\na,0,1,1\nb,1,0,1\n", "no row for 'c'"),
        ("g.csv", ",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0\nTotal,2,2,2\n", "line 5 does not fit"),
        ("g.csv", ",a,b,c\na,0,1,1\nb,1,0,-1\nc,1,1,0\n", "line 3: .* negative"),
        ("g.csv", ",x,y,z\na,0,1,1\nb,1,0,1\n", "do not match"),
        ("g.csv", "id,X1,X2,X3,X4\n1,0,1,0,0\n2,1,0,1,0\n3,0,1,0,1\n4,0,0,1,0\n", "do not match"),
        ("g.csv", ",a,b,c\n,kg,kg,kg\na,0,1,1\nb,1,0,1\nc,1,1,0\n", "do not match"),
        ("g.csv", "a,b,1e308\nb,a,1e308\n", "add up"),
        ("g.sif", "a pp b\nb c\n", "line 2 has two columns"),
        ("g.csv", "", "no edges"),
        ("g.csv", "source,target\n", "no edges"),
        ("g.xlsx", "PK", "save the sheet"),
        ("g.txt", "*Vertices 2\n1 a\n", "Pajek"),
        ("g.gml", "graph [ node [ id 1 ]\nedge [ source 1 target 1\nweight -1 ] ]", "line 3: .* negative"),
        ("g.gml", "graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", "line 2: the edge ends at '2'"),
        ("g.gml", "graph [ node [ id 1 ]\nnode [ id 1 ] ]", "line 2: the node repeats"),
        ("g.gml", "graph [\nnode [ id 1", "line 2 is never closed"),
        ("g.graphml", "<graphml><graph>", "not valid XML"),
        ("g.xml", "<gexf/>", "not GraphML"),
        (
            "g.graphml",
            '<graphml><key id="weight"/><graph><node id="a"/>\n'
            '<edge source="a" target="a"><data key="weight">-1</data></edge></graph></graphml>',
            "line 2: .* negative",
        ),
        ("g.mtx", MATRIX + "% note\n2 2 1\n1 2 -1\n", "line 4: .* negative"),
        ("g.mtx", MATRIX + "2 2 1\n0 1 1\n", "line 3 is no entry"),
        ("g.mtx", MATRIX + "2 2 2\n1 2 1\n", "1 of the 2 entries"),
        ("g.mtx", MATRIX + "40000000 40000000 40000000\n1 2 1\n", "too short"),
        ("g.mtx", MATRIX + "2 3 1\n1 2 1\n", "square"),
        ("g.mtx", MATRIX.replace("real", "complex"), "line 1 must announce"),
    ],
)
def test_errors_name_the_line_and_the_cause(read, name, content, message):
    with pytest.raises(SafError, match=message):
        read(content, name)


def test_a_size_line_beyond_the_memory_is_refused_before_any_node_is_made(read, monkeypatch):
    monkeypatch.setattr("saf_cli.limits.available_bytes", lambda: 10**8)
    with pytest.raises(SafError, match=r"1,000,000 nodes need .* size line"):
        read(MATRIX + "1000000 1000000 1\n1 2 1\n", "g.mtx")


def test_the_label_table_keeps_every_name_and_holds_no_formula():
    harmless = ["007", "-1", "+2.5", 'a,"b"', "two\nlines", "cr\r", "x;y", "'quoted'", " ", "名前"]
    formulas = ["=1+1", "@ann", "-1+1", "+A1", "\t=1", "'=1", "'-1"]
    names = harmless + formulas
    header, *rows = csv.reader(io.StringIO(labels_csv(names, range(len(names))), newline=""))
    assert header == ["node", "label"]
    assert [cell for cell, _ in rows] == harmless + ["'" + name for name in formulas]
    assert [re.sub(r"^'(?='*\s*[-+=@])", "", cell) for cell, _ in rows] == names
