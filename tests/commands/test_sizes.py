"""Where a TIFF's or a Zarr's pixel size comes from, and which of several counts."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from saf_cli.io.listing import scenes_in
from saf_cli.io.read import open_image
from tests.commands.running import save
from tests.io.instrument_files import write_lif
from tests.io.samples import G, Q, read_one

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
PRINTED = {"resolution": (300, 300), "resolutionunit": "inch", "metadata": None}
FEI = [(34682, "s", 0, "[Scan]\r\nPixelWidth=4e-8\r\nPixelHeight=4e-8\r\n")]


def stated(path, **options):
    """The pixel's width in µm and its source, and the notes."""
    with open_image(path, **options) as source:
        frame = source.frames[0]
        size = frame.pixel_size and frame.pixel_size.sizes[-1] * {"nm": 1e-3, "µm": 1, "mm": 1e3}[frame.pixel_size.unit]
        return size and pytest.approx(size, rel=1e-5), frame.size_source, source.size_remarks.notes


def zeiss(*entries):
    return {"extratags": [(34118, "s", 0, "\r\n".join(["0", "0", "0", "6.0e-09", *entries, ""]))]}


def jeol(mode):
    optics = f"<ImageFormingSystem><ModeString>{mode}</ModeString><SelectorValue>1000</SelectorValue>"
    return {"description": f"<TemReporter><EosMode>eosTEM</EosMode>{optics}</ImageFormingSystem></TemReporter>"}


def gatan(unit):
    return {"extratags": [(65003, "s", 0, unit), (65004, "s", 0, unit), (65009, "d", 1, 2.5), (65010, "d", 1, 2.5)]}


def metamorph(state):
    values = {"state": state, "x": 0.65, "y": 0.65, "units": "um"}
    props = "".join(f'<prop id="spatial-calibration-{key}" type="string" value="{v}"/>' for key, v in values.items())
    return {"description": f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"}


@pytest.mark.parametrize(
    ("tags", "size", "maker"),
    [
        ({"extratags": FEI}, 0.04, "FEI"),
        ({"extratags": [(50431, "s", 0, "PixelSizeX=2e-7\nPixelSizeY=2e-7\n")]}, 0.2, "Tescan"),
        (zeiss("AP_IMAGE_PIXEL_SIZE", "Image Pixel Size = 21.3 nm"), 0.0213, "Zeiss SEM"),
        (zeiss("AP_PIXEL_SIZE", "Pixel Size = 6 nm", "AP_WIDTH", "Width = 6000 nm"), 6 / 60, "Zeiss SEM"),
        (zeiss(), 0.006 * 1024 / 60, "Zeiss SEM"),
        (zeiss("DP_IMAGE_STORE", "Store resolution = 2048 * 1536"), 0.003, "Zeiss SEM"),  # cropped since
        (jeol("MAG"), 25.4 / 300, "JEOL"),
        (gatan("nm"), 0.0025, "DigitalMicrograph"),
        ({"description": "Aperio Image Library v12\r\n60x40|AppMag = 20|MPP = 0,499"}, 0.499, "Aperio"),
        (metamorph("on"), 0.65, "MetaMorph"),
    ],
)
def test_a_maker_s_tag_beats_the_resolution_tags(tags, size, maker):
    assert stated(save("a.tif", G, **PRINTED | tags)) == (size, f"{maker} tag", [])


def test_a_maker_s_size_goes_into_the_labels(segmented):
    assert stated(segmented("a.tif", G, "--c", 4, **PRINTED | jeol("MAG")).path("labels"))[0] == 25.4 / 300


@pytest.mark.parametrize("tags", [jeol("DIFF"), gatan("1/nm"), metamorph("off")])
def test_a_diffraction_pattern_or_an_uncalibrated_image_has_no_size(tags):
    assert stated(save("a.tif", G, **PRINTED | tags))[:2] == (None, None)


def test_an_lsm_stack_has_its_voxel_size():
    info = struct.pack("<I9i3d", 50350412, 512, 60, 40, 3, 1, 1, 2, 0, 0, 2e-7, 2e-7, 1e-6).ljust(512, b"\0")
    with tifffile.TiffWriter("a.tif") as writer:
        for _ in range(3):
            writer.write(G, extratags=[(34412, "B", len(info), info)], metadata=None)
            writer.write(Q[::4, ::4], subfiletype=1, metadata=None)
    with open_image("a.tif") as source:
        assert source.frames[0].pixel_size == ((1, 0.2, 0.2), "µm")


def olympus(name, size, copy_first=False):
    """The tag's one entry points to the calibration, which is appended to the file."""
    tag = b"SIS0".ljust(58, b"\0") + struct.pack("<Hhh", 1, 1, 1) + b"HERE"
    make = (271, "s", 0, "Olympus Soft Imaging Solutions")
    with tifffile.TiffWriter(name) as writer:
        if copy_first:
            writer.write(Q, extratags=[make], **PRINTED)
        writer.write(G, extratags=[make, (33560, "B", len(tag), tag)], **PRINTED)
    data = name.read_bytes()
    name.write_bytes(data.replace(b"HERE", struct.pack("<I", len(data))) + struct.pack("<10xhdd84x", 0, size, size))
    return name


def test_olympus_has_its_size_on_either_page(tmp_path):
    assert stated(olympus(tmp_path / "a.tif", 4e-7)) == (0.4, "Olympus SIS tag", [])
    assert stated(olympus(tmp_path / "a.tif", 1.0))[0] is None
    path = olympus(tmp_path / "a.tif", 4e-7, copy_first=True)
    assert stated(path, frame=1) == stated(path) == (0.4, "Olympus SIS tag", [])
    assert np.array_equal(read_one(path).values[..., 0], G)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("JEOL-SightX-TEM-mag-dummy", 1.82079e-3),
        ("test_loading_image_saved_with_DM", 0.168675),
        ("olympus_SIS", 2.3928e-5),
    ],
)
def test_the_tiffs_of_real_instruments(data, name, size):
    assert stated(data / "instruments" / f"{name}.tif")[0] == size


def ome(size):
    return {"ome": True, "metadata": {"PhysicalSizeX": size, "PhysicalSizeY": size}}


def imagej(density, unit):
    return {"imagej": True, "resolution": (density, density), "metadata": {"unit": unit}}


def resolution(density, unit):
    return {"resolution": (density, density), "resolutionunit": unit}


@pytest.mark.parametrize(
    ("tags", "size", "source", "note"),
    [
        (resolution(150, "inch"), None, None, "its 150 dpi is a print resolution"),
        (resolution(93, "inch"), None, None, "--pixel-size 273.1um"),
        (resolution(118, "centimeter"), None, None, "300 dpi"),
        (imagej(600, "inch"), None, None, "600 dpi"),
        (ome(84.66667), None, None, "300 dpi"),
        (ome(352.7778), None, None, None),
        (resolution(37.79, "centimeter"), None, None, None),
        (resolution(100, "centimeter"), 100, "resolution tags", "may be a print resolution"),
        (resolution(40_000, "centimeter"), 0.25, "resolution tags", None),
        (imagej(117.4, "cm"), 1e4 / 117.4, "ImageJ", None),
        (imagej(4e4, "um") | {"resolutionunit": "centimeter"}, 0.25, "ImageJ", None),
        (ome(84.67), 84.67, "OME-XML", None),
        (ome(0.5) | {"extratags": FEI}, 0.5, "OME-XML", None),
        (imagej(300, "inch") | {"extratags": FEI}, 0.04, "FEI tag", None),
    ],
)
def test_a_print_resolution_is_no_size_wherever_it_is_stated(tags, size, source, note):
    *found, notes = stated(save("a.tif", G, **tags))
    assert found == [size, source] and [note in text for text in notes] == [True] * bool(note)


@pytest.mark.parametrize(
    "tags",
    [
        resolution(0.01, "centimeter"),
        resolution(0.0254, "inch"),
        resolution(25.4, "inch"),  # ITK's spacing of 1
        imagej(0.01, "cm"),
        ome(1e6),
        {"extratags": [(34682, "s", 0, "[Scan]\r\nPixelWidth=1\r\nPixelHeight=1\r\n")]},
    ],
)
def test_a_placeholder_is_no_size(segmented, tags):
    result = segmented("a.tif", G, "--c", 4, **tags)
    assert (result["areas"][0]["unit"], sum(result["areas"][0]["area"]), result["notes"]) == ("px", G.size, [])


def test_a_pixel_of_one_metre_counts_where_it_was_meant(segmented):
    labels = segmented("a.tif", G, "--c", 4, "--pixel-size", "1m").path("labels")
    assert segmented(labels, None, "--c", 4)["spacing_unit"] == "m"
    assert segmented(write_lif("b.lif", {"b": G}, step=1), None, "--c", 4)["spacing"] is None


def test_the_summary_names_the_source_and_the_flag_settles_the_doubt(segmented):
    result = segmented("a.tif", G, "--c", 4, **PRINTED)
    assert (result["spacing_source"], result["areas"][0]["unit"]) == (None, "px") and "300 dpi" in result["notes"][0]
    result = segmented("a.tif", None, "--c", 4, "--pixel-size", "84.67um")
    assert (result["spacing_source"], result["notes"]) == ("--pixel-size", [])
    assert stated(result.path("labels"))[0] == 84.67


def test_slices_with_a_size_ask_for_their_step(segmented):
    for z in range(3):
        save(f"fib/{z}.tif", G, extratags=FEI)
    (note,) = segmented("fib", None, "--stack", "--c", 4)["notes"]
    assert note.endswith("--pixel-size STEP,0.04,0.04um")
    result = segmented("fib", None, "--stack", "--c", 4, *note.replace("STEP", "0.1").split()[-2:])
    assert sum(result["areas"][0]["area"]) == pytest.approx(3 * G.size * 0.1 * 0.04**2) and not result["notes"]


def test_a_voxel_takes_no_step_whose_unit_is_unknown():
    sizes = {"PhysicalSizeX": 1, "PhysicalSizeY": 1, "PhysicalSizeZ": 1, "PhysicalSizeZUnit": "pixel", "axes": "ZYX"}
    size, _, (note,) = stated(save("a.tif", np.stack([G] * 2), ome=True, metadata=sizes))
    assert size is None and "no step" in note


@pytest.mark.parametrize(
    ("names", "taken"),
    [(["", "label image", "macro image"], 0), (["a.vsi [label image]", "20x", "overview"], 1)],
)
def test_a_slide_s_label_and_macro_photo_are_left_out(names, taken):
    with tifffile.TiffWriter("a.tif", ome=True) as writer:
        for index, name in enumerate(names):
            size = {"PhysicalSizeX": index + 1, "PhysicalSizeY": index + 1}
            writer.write(Q[index:], metadata={"Name": name, **size})
    assert np.array_equal(read_one("a.tif").values, Q[taken:]) and stated("a.tif")[0] == taken + 1


def test_a_measured_series_may_be_called_overview():
    with tifffile.TiffWriter("a.tif", ome=True) as writer:
        writer.write(G, metadata={"Name": "detail"}), writer.write(G, metadata={"Name": "overview"})
    assert [path.name for path in scenes_in(Path("a.tif"))] == ["detail", "overview"]


@pytest.mark.parametrize(
    ("line", "values", "dtype"),
    [({"c0": -32768.0, "c1": 1.0}, G - 32768.0, "int16"), ({"c0": -10.0, "c1": 0.5}, G / 2 - 10, "float32")],
)
@pytest.mark.parametrize("storage", [{}, {"byteorder": ">"}, {"compression": "zlib"}])
def test_values_are_those_that_imagej_measures(line, values, dtype, storage):
    picture = read_one(save("a.tif", G, imagej=True, metadata={"cf": 0, **line}, **storage))
    assert np.array_equal(picture.values[..., 0], values) and picture.values.dtype == dtype


def test_a_calibration_curve_of_imagej_is_named():
    with open_image(save("a.tif", G, imagej=True, metadata={"cf": 1, "c0": 1, "c1": 2, "c2": 3})) as source:
        assert np.array_equal(source.frames[0].read().values[..., 0], G) and "stored ones" in source.remarks.notes[0]


def ome_zarr(version, **multiscale):
    group = zarr.create_group("a.zarr", attributes={"ome": {"version": version, "multiscales": [multiscale]}})
    group.create_array("0", data=G)
    return group


AXES = [{"name": name, "type": "space", "unit": "micrometer"} for name in "yx"]


def test_ome_zarr_may_keep_its_scale_and_translation_in_arrays():
    steps = [{"type": kind, "path": kind} for kind in ("scale", "translation")]
    group = ome_zarr("0.5", axes=AXES, datasets=[{"path": "0", "coordinateTransformations": steps}])
    group.create_array("scale", data=np.array([0.5, 0.25])), group.create_array("translation", data=np.array([7, 9]))
    with open_image("a.zarr") as source:
        assert source.frames[0].geometry.to_world([[2, 4]])[0, :2].tolist() == [10, 8]


def test_ome_zarr_with_coordinate_systems_is_called_unsupported(saf, segmented):
    ome_zarr("0.6", coordinateSystems=[{"name": "physical", "axes": AXES}], datasets=[{"path": "0"}])
    assert saf("segment", "a.zarr").refused(1, "OME-Zarr 0.6", "not supported", "folder 0")
    assert segmented("a.zarr/0", None, "--c", 4, "--pixel-size", "1um")["spacing"] == [1, 1]
