"""Images that are several files, and folders, stores and patterns that are several images."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from saf_cli.io.read import open_image
from tests.commands.running import Result, listing, save
from tests.io.samples import FOUR, G, Q, read_one

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
VOLUME = np.stack([np.roll(G[::4, ::4], z, axis=1) for z in range(11)])


def slices(pattern="ct/s2_{}.tif", volume=VOLUME):
    return [save(pattern.format(z + 1), plane) for z, plane in enumerate(volume)]


def is_redone(saf, *arguments):
    done = saf("segment", *arguments, "--skip-existing")
    assert done.status == 0, done.err
    return "up to date" not in done.err


def test_slices_are_one_volume_in_numeric_order(saf):
    files, flags = slices(), ("--stack", "--c", 4, "--neigh", 1, "-o", "ct")
    mask = save("ct/mask.png", VOLUME[0] > 0)
    assert is_redone(saf, "ct", *flags, "--mask", mask) and not is_redone(saf, "ct", *flags, "--mask", mask)
    assert np.array_equal(Result("ct", "ct").read("reconstruction"), VOLUME)
    os.utime(files[4], (1, 1))
    assert is_redone(saf, "ct", *flags, "--mask", mask)
    assert is_redone(saf, "ct", *flags, "--mask", mask, "--pixel-size", "1um")
    for given in (files[:3], ["ct/s2_[123].tif"]):
        assert saf("segment", *given, *flags).status == 0 and Result("ct", "ct")["shape"][0] == 3


def test_slices_are_read_in_tiles_under_a_folder_of_masks(segmented, in_tiles):
    volume = np.tile(VOLUME[:2], (1, 1, 30))
    slices("ct/{:03}.png", volume), slices("masks/{}.png", volume > 100)
    result = segmented("ct", None, "--stack", "--c", 4, "--neigh", 1, "--mask", "masks", "--pixel-size", "1um")
    assert result["tiles"] > 1 and np.array_equal(result.read("reconstruction"), volume * (volume > 100))


def test_each_subfolder_is_a_volume_for_every_command(saf):
    slices("in/a/{}.png", VOLUME[:2]), slices("in/b/c/{}.png", VOLUME[:3])
    assert saf("segment", "in", "--stack", "-r", "--c", 4, "--neigh", 1).status == 0
    assert (Result("a")["shape"][0], Result("c", "saf-out/b")["shape"][0]) == (2, 3)
    assert saf("sweep", "in/a/*.png", "--stack", "--c", "4", "--s", "1", "--neigh", "1").status == 0
    assert Result("a.sweep")["shape"][0] == 2


@pytest.mark.parametrize(
    ("name", "plane", "cause"),
    [
        ("s2_13.tif", VOLUME[0], "missing"),
        ("s2_01.tif", VOLUME[0], "same number"),
        ("s3_12.tif", VOLUME[0], "series 3"),
        ("overview.tif", VOLUME[0], "named like"),
        ("s2_12.png", VOLUME[0], "PNG"),
        ("s2_12.tif", VOLUME[0, :5], "5 × 15"),
        ("s2_12.tif", VOLUME[0].astype("f4"), "float32"),
        ("s2_12.tif", VOLUME, "more than one slice"),
    ],
)
def test_a_file_that_is_no_slice_of_the_volume_is_named(saf, name, plane, cause):
    slices(), save(f"ct/{name}", plane)
    assert saf("segment", "ct", "--stack").refused(1, name, cause)


@pytest.mark.parametrize("companion", [False, True])
def test_the_files_of_one_ome_tiff_give_one_result(saf, companion):
    def xml(uuid, content):
        return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{uuid}">{content}</OME>'

    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'SizeX="15" SizeY="10" SizeZ="3" SizeC="1" SizeT="1"'
    image = f'<Image><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{planes}</Pixels></Image>'
    for z in range(3):
        content = '<BinaryOnly MetadataFile="z.companion.ome" UUID="urn:uuid:9"/>' if companion else image
        save(f"in/z{z}.ome.tif", VOLUME[z], description=xml(z, content), metadata=None)
    Path("in/z.companion.ome").write_text(xml(9, image))
    flags = ("--c", 4, "--neigh", 1)
    assert np.array_equal(read_one("in/z1.ome.tif").values[..., 0], VOLUME[:3])
    assert is_redone(saf, "in", *flags) and len(listing()) == 5 and not is_redone(saf, "in", *flags)
    save("in/z2.ome.tif", VOLUME[5], description=xml(2, content), metadata=None)
    assert is_redone(saf, "in", *flags)


def test_a_copy_of_an_ome_tiff_is_an_image_of_its_own(saf):
    text = tifffile.tiffcomment(save("in/a.tif", G, ome=True))
    uuid = text.split('UUID="')[1].split('"')[0]
    text = text.replace('PlaneCount="1"/>', f'PlaneCount="1"><UUID FileName="a.tif">{uuid}</UUID></TiffData>')
    assert "FileName" in text
    save("in/a.tif", G, description=text, metadata=None), save("in/0.tif", G, description=text, metadata=None)
    assert "2 written" in saf("segment", "in", "--c", 4).err


@pytest.mark.parametrize(
    ("attributes", "places"), [({"plate": {}}, ["A/1/0", "A/1/1", "B/2/0"]), ({"bioformats2raw.layout": 3}, ["0", "1"])]
)
def test_each_image_of_a_store_is_done(saf, attributes, places):
    store = zarr.create_group("p.ome.zarr", zarr_format=2, attributes=attributes)
    store.create_group("OME"), store.create_array("table", data=G)
    for index, place in enumerate(places):
        multiscale = {"axes": ["y", "x"], "datasets": [{"path": "0"}]}
        store.create_group(place, attributes={"multiscales": [multiscale]}).create_array("0", data=G[index:])
    assert saf("segment", "p.ome.zarr", "--c", 4).status == 0
    for index, place in enumerate(places):
        assert np.array_equal(
            read_one(Result(f"p-{place.replace('/', '-')}").path("labels")).values[..., 0], FOUR[index:]
        )
    assert saf("sweep", "p.ome.zarr").refused(1, f"p.ome.zarr/{places[0]}")
    open_image(f"p.ome.zarr/{places[0]}").close()


def test_the_last_line_counts_what_a_scan_passed_over(saf):
    save("in/a.png", Q)
    for name in ("b.oib", "c.OIB", "d.vsi", "notes.txt", "a.png.aux.xml", ".e.oib"):
        Path("in", name).touch()
    assert saf("segment", "in", "--c", 4).err.endswith("passed over 3 files of other formats (2 .oib, 1 .vsi)\n")
    Path("in/a.png").unlink()
    assert saf("segment", "in").refused(1, "no images", "2 .oib")


def test_a_pattern_is_expanded_unless_a_file_has_its_name(saf):
    for name in ("a.png", "b.tif", "[a].png", "deep/er/c.png"):
        save(name, Q[::4, ::4])

    def done(pattern):
        return [
            line.split(":")[0] for line in saf("segment", pattern, "--c", 1, "-o", ".").err.splitlines() if "->" in line
        ]

    assert done("[a].png") == ["[a].png"]
    assert done("*.png") == ["[a].png", "a.png"]
    assert done("deep/**/*.png") == ["deep/er/c.png"]
    assert saf("segment", "*.jpg").refused(1, "*.jpg", "no image matches")
