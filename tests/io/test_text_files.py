import io
import zipfile

import numpy as np
import pytest

from saf_cli.errors import SafError
from saf_cli.files.archive import read_archive, write_archive
from saf_cli.files.guard import read_text
from saf_cli.io.graphs import read_graph
from saf_cli.io.palette import read_palette
from saf_cli.models import store

COLOURS = [[255, 136, 0], [0, 17, 34]]


@pytest.mark.parametrize(
    ("mark", "encoding"), [("", "utf-8"), ("\ufeff", "utf-8"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be")]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, mark, end):
    (tmp_path / "a").write_bytes(f"{mark}é 画{end}1 2".encode(encoding))
    assert read_text(tmp_path / "a") == "é 画\n1 2"


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [("cp1252", "line 2"), ("mac_roman", "line 2"), ("utf-32", "UTF-32"), ("utf-16-le", "not UTF-8")],
)
def test_other_encodings_are_refused_with_the_cause(tmp_path, encoding, cause):
    (tmp_path / "a").write_bytes("a b\r\né b\r\n".encode(encoding))
    with pytest.raises(SafError, match=rf"{cause}.*UTF-8"):
        read_text(tmp_path / "a")


@pytest.mark.parametrize(
    ("text", "display"),
    [
        ("#ff8800\n#001122\n", True),
        ("# my colours\n#F80  // warm\n\n#012 # dark\n", True),
        ("Name;Hex\nclass 1;#ff8800\nforêt;#001122\n", True),
        ("1 sky #ff8800\n2 sea #001122\n", True),
        ("255 136 0\n0 17 34", False),
        ("My colours,,\n,,\nSky 255,136,0\nSea 0,17,34\n", False),
        ("R,G,B\r\n255,136,0\r\n0,17,34\r\n", False),
        ("sep=;\nMy colours;;\nb;g;r\n0;136;255,0\n;;\n34;17;0\n", False),
        ('id\tname\tred\tgreen\tblue\n1\t"a, b"\t255\t136\t0\n2\tclass 2\t0\t17\t34\n', False),
        ('{"input": "a.png", "prototypes": [[255, 136, 0], [0, 17.0, 34]]}', False),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_palettes_read_the_same_however_they_were_saved(tmp_path, text, display, encoding):
    (tmp_path / "p").write_bytes(text.encode(encoding))
    palette = read_palette(tmp_path / "p")
    assert (palette.colours.tolist(), palette.display) == (COLOURS, display)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("facade #ff8800\ndecade #001122\n", ("facade", "decade")),
        ("facade,#ff8800\nbed,#001122\n", ("facade", "bed")),
        ("facade 255 136 0\naccede 0 17 34\n", ("facade", "accede")),
        ("Sky #FF8800\nDeep Sea #001122\n", ("Sky", "Deep Sea")),
        ("#ff8800 Class 1  // warm\n#001122\n", ("Class 1", "")),
        ("Sky (light): #ff8800\nCa²+ = #001122\n", ("Sky (light)", "Ca²+")),
        ("10 µm pores #ff8800\n50 µm pores #001122\n", ("10 µm pores", "50 µm pores")),
        ("Sky, light #ff8800\nSea, deep #001122", ("Sky, light", "Sea, deep")),
        ("Hex;Note;Name\n#FF8800;warm;Forêt\n#001122;dark;007\n", ("Forêt", "007")),
        ("name,note,r,g,b\n,warm,255,136,0\n=Sea,dark,0,17,34\n", ("", "=Sea")),
        ('label,class,r,g,b\n1,"A, ""b""",255,136,0\n2,Sea,0,17,34\n', ('A, "b"', "Sea")),
        ("Dry grass 255 136 0\nSea 0 17 34\n", ("Dry grass", "Sea")),
        ('{"prototypes": [[255, 136, 0], [0, 17, 34]], "names": ["Forêt", null]}', ("Forêt", "")),
        ('{"prototypes": [[255, 136, 0], [0, 17, 34]], "names": null}', ()),
        ("# Mine\n#ff8800 # warm\n#001122\n", ()),
        ("label;r;g;b\n1;2,55E2;136;0\n2;0;17;34\n", ()),
    ],
)
def test_a_palette_keeps_its_names_as_written(tmp_path, text, names):
    (tmp_path / "p").write_bytes(text.encode())
    palette = read_palette(tmp_path / "p")
    assert (palette.colours.tolist(), palette.names) == (COLOURS, names)


def test_a_palette_may_have_one_channel(tmp_path):
    (tmp_path / "p").write_text("value\n-1.5\n100000\n1e3\n")
    assert read_palette(tmp_path / "p").colours.tolist() == [[-1.5], [100_000], [1000]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n", "line 2"),
        ("name,value\nair,n/a\nfat,-80\nbone,1200\n", "line 2"),
        ("air,(1000)\nbone,1200\n", "line 1.*plain number"),
        ("name,r,g,b\ndark,,21,16\nbrown,176,96,42\n", "line 2 has 2"),
        ("name,r,g,b\nb,1,2x,3\nc,1,2,3\n", "line 2 has 2"),
        ("1,2\n4,5,6\n", "line 1 has 2"),
        ("1 2 3 4\n4 5 6\n7 8 9\n", "line 1 has 4"),
        ("1 2 3\n#ff8800\n#001122\n", "line 1 mixes"),
        pytest.param("[" * 5000, "prototypes", id="endless brackets"),
        pytest.param(f"[[{'9' * 400}]]", "prototypes", id="endless digits"),
        ("#ff8800\n#ff88\n", "line 2"),
        ("#ff8800\n#gggggg\n", "line 2"),
        ("#ff8800\n1 2 3\n", "line 2"),
        ("#ff8800\nblue\n", "line 2"),
        ("1,2,3\n4,nan,6\n", "line 2"),
        ("1;1,234\n", "line 1"),
        ("0,5;1\n1.200;2\n", "line 2"),
        ("a,1,2\nb,3,4\nTotal,4,6\n", "line 3"),
        ("ff8800\n00aa22\n", "no colours"),
        ("#ff8800, #001122", "line 1.*one hex code"),
        ("rgb(255, 136, 0)\nrgb(0, 17, 34)\n", "line 1"),
        ("10 µm pores 200\n", "line 1.*commas"),
        ("name b g r\ndry grass 0 136 255\n", "line 2.*header"),
        (",0,1,2\n0,255,136,0\n1,0,17,34\n", "line 1"),
        ('{"prototypes": [[1], [2]], "names": ["Sky"]}', "names"),
        ("r,g,b\n", "no colours"),
        ('{"prototypes": [[1], [1, 2]]}', "prototypes"),
        ('{"prototypes": \n[[1]', "line 2"),
    ],
)
def test_palette_errors_name_the_file_and_the_cause(tmp_path, text, cause):
    (tmp_path / "p.txt").write_text(text)
    with pytest.raises(SafError, match=rf"p\.txt.*{cause}"):
        read_palette(tmp_path / "p.txt")


def test_an_archive_reads_back_from_its_exact_path(tmp_path):
    write_archive(tmp_path / "m.saf", {"file": np.eye(2), "kind": np.array("model")})
    arrays = read_archive(tmp_path / "m.saf")
    assert {key: array.tolist() for key, array in arrays.items()} == {"file": [[1, 0], [0, 1]], "kind": "model"}
    with np.load(tmp_path / "m.saf") as plain:
        assert plain["kind"] == "model"


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x": 1}, "not a saf model"),
        ({"kind": "dictionary", "format_version": 1}, "'dictionary', not a 'model'"),
        ({"kind": "model", "format_version": 99}, "upgrade"),
        ({"kind": "model", "format_version": 1, "x": np.array([{}])}, "pickled"),
    ],
)
def test_unusable_archives_name_the_cause(tmp_path, arrays, cause):
    np.savez(tmp_path / "m.npz", **arrays)
    with pytest.raises(SafError, match=rf"m\.npz.*{cause}"):
        store.load(tmp_path / "m.npz", "model")


def test_damaged_archives_are_refused(tmp_path):
    path, header = tmp_path / "m.npz", io.BytesIO()
    write_archive(path, {})
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("x.npy", header.getvalue())
    with pytest.raises(SafError, match="claims more"):
        read_archive(path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(SafError, match="damaged"):
        read_archive(path)


@pytest.mark.parametrize(
    "form",
    [
        "{} {},{},{}",
        "{}: {}, {}, {} // mine",
        "{} {};{};{}",
        "{1},{2},{3} {0}",
        '"{} {}","{}","{}",',
        "{} {}\t{}\t{}",
    ],
)
def test_a_name_may_stand_beside_numbers_that_commas_part(tmp_path, form):
    lines = [form.format(name, *colour) for name, colour in zip(("Sky", "Sea 2"), COLOURS, strict=True)]
    (tmp_path / "p").write_text("\n".join(["```text", *lines, "```"]))
    palette = read_palette(tmp_path / "p")
    assert (palette.colours.tolist(), palette.names) == (COLOURS, ("Sky", "Sea 2"))


def test_under_a_header_a_number_in_a_name_is_no_third_channel(tmp_path):
    (tmp_path / "p").write_text("name,a,b\nFe 56,10,20\nFe 57,30,40\n")
    palette = read_palette(tmp_path / "p")
    assert (palette.colours.tolist(), palette.names) == ([[10, 20], [30, 40]], ("Fe 56", "Fe 57"))


@pytest.mark.parametrize("fence", ["```", "```csv", "~~~"])
def test_a_markdown_fence_is_no_node(tmp_path, fence):
    (tmp_path / "g").write_text(f"{fence}\na,b\nb,c\nc,a\n{fence[:3]}\n")
    assert list(read_graph(tmp_path / "g", header=False).names) == ["a", "b", "c"]
