"""Files that hold several images, folders that hold one, and what HDF5, NRRD and MetaImage say about their values."""

import csv
import json
from pathlib import Path

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile

from tests.commands.running import Result, same_partition, save
from tests.io.instrument_files import write_lif
from tests.io.samples import FOUR, G, Q, read_all

FLAGS = ("--c", 4, "--neigh", 1)
IMAGES = [G, G.T, G[::-1]]
VOLUME = np.stack([G] * 6)


def write_ome(path, names, images, **options):
    with tifffile.TiffWriter(path, ome=True) as writer:
        for size, (name, image) in enumerate(zip(names, images, strict=True), 1):
            stated = {"axes": "TYX"[-image.ndim :], "PhysicalSizeX": size, "PhysicalSizeY": size}
            writer.write(image, metadata=stated | ({"Name": name} if name else {}), **options)
    return path


@pytest.mark.parametrize("name", ["a.lif", "a.ome.tif"])
def test_images_of_one_name_are_all_labelled(saf, name):
    names = ["control", "control", "treated"]
    write_lif(name, list(zip(names, IMAGES, strict=True))) if name == "a.lif" else write_ome(name, names, IMAGES)
    assert "3 written" in saf("segment", name, *FLAGS).err
    for scene, image in zip(["scene1_control", "scene2_control", "scene3_treated"], IMAGES, strict=True):
        assert same_partition(Result(f"a-{scene}").labels, image)


def test_each_named_image_of_an_ome_tiff_is_an_input(saf):
    wells = ["B2", "B3", "C2"]
    write_ome("a.ome.tif", wells, [np.stack([image] * 2) for image in IMAGES])
    write_ome("keep.ome.tif", wells[::-1], [(image > 100).astype(np.uint8) for image in IMAGES[::-1]])
    flags = ("--c", 3, "--neigh", 1, "--mask", "keep.ome.tif", "--table", "t.csv", "--skip-existing")
    assert "3 written" in saf("segment", "a.ome.tif", *flags).err
    with Path("t.csv").open(encoding="utf-8-sig") as table:
        rows = {(row["input"], row["frame"]) for row in csv.DictReader(table)}
    assert rows == {(f"a.ome.tif/{well}", frame) for well in wells for frame in "12"}
    for size, (well, image) in enumerate(zip(wells, IMAGES, strict=True), 1):
        result = Result(f"a-{well}")
        assert result["spacing"] == [size, size] and np.array_equal(result.labels[1] > 0, image > 100)
    assert "3 skipped" in saf("segment", "a.ome.tif", *flags).err
    assert saf("segment", "a.ome.tif/D4").refused(1, "no image D4", "B2, B3, C2")
    assert saf("segment", save("b.tif", G) / "B2").refused(1, "without named images")


def test_images_without_names_are_frames_and_previews_are_left_out(saf, segmented):
    assert segmented(write_ome("a.ome.tif", [None] * 3, IMAGES), None, *FLAGS)["frames"] == 3
    with tifffile.TiffWriter("b.ome.tif", ome=True) as writer:
        writer.write(G, metadata={"Name": "cells"})
        writer.write(G[::2, ::2], subfiletype=1, metadata={"Name": "preview"})
    assert same_partition(segmented("b.ome.tif", None, *FLAGS).labels, G)


@pytest.mark.parametrize("has_master", [False, True])
def test_a_plate_with_a_file_for_each_well(saf, has_master):
    def xml(well, content):
        return f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{well}">{content}</OME>'

    wells = {"A1": G, "B1": G[::-1], "C1": G[:, ::-1]}
    sizes = 'SizeX="60" SizeY="40" SizeZ="1" SizeC="1" SizeT="1"'
    images = "".join(
        f'<Image Name="{well}"><Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}><TiffData IFD="0" PlaneCount="1">'
        f'<UUID FileName="{well}.ome.tif">urn:uuid:{well}</UUID></TiffData></Pixels></Image>'
        for well in ("A0", *wells)  # the first file was not copied
    )
    for well, image in wells.items():
        content = '<BinaryOnly MetadataFile="C1.ome.tif"/>' if has_master and well != "C1" else images
        save(f"in/{well}.ome.tif", image, description=xml(well, content), metadata=None)
    assert "3 written, 0 skipped, 0 failed" in saf("segment", "in", *FLAGS).err
    assert all(same_partition(Result(f"A1-{well}").labels, image) for well, image in wells.items())


def test_micro_managers_positions_are_inputs_too(saf, monkeypatch):
    monkeypatch.setattr(tifffile.TiffFile, "micromanager_metadata", {"Summary": {}, "IndexMap": None})
    assert "2 written" in saf("segment", write_ome("a.ome.tif", ["Pos0", "Pos1"], IMAGES[:2]), *FLAGS).err


@pytest.mark.parametrize(
    ("axes", "suffix", "image", "shape"),
    [
        ("TYX", "tif", G, (40, 60)),
        ("TYX", "tif", Q, (40, 60)),
        ("TYX", "png", Q, (40, 60)),
        ("TCYX", "npy", np.stack([G] * 2), (40, 60)),
        ("TZYX", "tif", VOLUME, VOLUME.shape),
    ],
)
def test_the_files_of_a_time_lapse_are_its_frames(segmented, axes, suffix, image, shape):
    columns = -2 if image is Q else -1
    for time in range(7, 13):
        save(f"seq/t{time}.{suffix}", np.roll(image, time, columns))
    result = segmented("seq", None, "--stack", "--axes", axes, *FLAGS)
    expected = [np.roll(np.broadcast_to(FOUR, shape), time, -1) for time in range(7, 13)]
    assert (result["frames"], result["shape"]) == (6, list(shape))
    assert same_partition(result.labels, np.array(expected))


def test_a_time_lapse_in_tiles_with_a_mask_for_each_frame(saf, segmented, in_tiles):
    for time in range(3):
        save(f"seq/t{time}.png", np.tile(G, (2, 2))), save(f"keep/{time}.png", np.tri(80, 120, 9 * time, bool))
    result = segmented("seq", None, "--stack", "--axes", "TYX", "--mask", "keep", *FLAGS)
    assert np.array_equal(result.labels > 0, [np.tri(80, 120, 9 * time) for time in range(3)])
    save("seq/t4.png", np.tile(G, (2, 2)))
    assert saf("segment", "seq", "--stack", "--axes", "TYX").refused(1, "missing between t2.png and t4.png")


def test_scans_in_time_keep_their_place(saf, segmented):
    Path("seq").mkdir()
    affine = np.diag([2.0, 3, 4, 1])
    for time in range(3):
        nibabel.save(nibabel.Nifti1Image(VOLUME.T, affine), f"seq/t{time}.nii")
    labels = nibabel.load(segmented("seq", None, "--stack", "--axes", "TZYX", *FLAGS).path("labels"))
    assert labels.shape == (60, 40, 6, 3) and np.array_equal(labels.affine, affine)
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, np.eye(4)), "seq/t3.nii")
    assert saf("segment", "seq", "--stack", "--axes", "TZYX").refused(1, "t3.nii lies at")


@pytest.mark.parametrize(
    ("attributes", "fill", "missing"),
    [
        ({"_FillValue": np.float32([-9999])}, None, -9999),
        ({"missing_value": -1}, None, -1),
        ({"nodata": np.bytes_("1e20")}, None, 1e20),
        ({}, -9999, -9999),
        ({}, 9.969209968386869e36, 9.969209968386869e36),  # netCDF's default
    ],
)
@pytest.mark.parametrize("name", ["a.h5", "a.zarr"])
def test_a_fill_value_is_excluded(segmented, name, attributes, fill, missing):
    values = G.astype(np.float32)
    values[:8] = missing
    if name == "a.h5":
        with h5py.File(name, "w") as file:
            file.create_dataset("a", data=values, fillvalue=fill).attrs.update(attributes)
    else:
        save(name, values, fill_value=fill or 0, attributes=dict.fromkeys(attributes, missing))
    assert same_partition(segmented(name, None, *FLAGS).labels, values)
    assert not Result("a").labels[:8].any()


def test_a_fill_value_that_a_pixel_may_have_is_a_value(segmented):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", data=G.astype(np.int16), fillvalue=G.max())
    assert segmented("a.h5", None, *FLAGS).labels.all()


@pytest.mark.parametrize("stated", [None, "uint16", "int16"])
def test_bigdataviewers_values_are_unsigned(segmented, stated):
    stored = (VOLUME * np.uint16(15)).view(np.int16)
    with h5py.File("a.h5", "w") as file:
        file["t00000/s00/0/cells"], file["t00000/s00/1/cells"] = stored, stored[::2, ::2, ::2]
        file["s00/resolutions"] = file["s00/subdivisions"] = np.ones((2, 3))
        file["s00"].attrs.update({"dataType": stated} if stated else {})
    result = segmented("a.h5", None, *FLAGS)
    assert result["shape"] == list(VOLUME.shape)
    assert np.ravel(result["prototypes"]) == pytest.approx(np.unique(stored.view(stated or np.uint16)))


def test_veloxs_last_axis_is_frames(segmented):
    stated = {"PixelSize": {"width": "2e-9", "height": "3e-9"}, "PixelUnitX": "m", "PixelUnitY": "m"}
    text = np.frombuffer(json.dumps({"BinaryResult": stated}).encode().ljust(600, b"\0"), np.uint8)
    with h5py.File("a.emd", "w") as file:
        file["Data/Image/26f6/Data"] = np.dstack([G, G[::-1], G])
        file["Data/Image/26f6/Metadata"] = np.column_stack([text] * 3)
    result = segmented("a.emd", None, *FLAGS)
    assert (result["channels"], result["spacing"], result["spacing_unit"]) == (1, [3, 2], "nm")
    assert same_partition(result.labels, np.stack([G, G[::-1], G]))


def write_matlab(values):
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        file.create_dataset("image", data=values.T).attrs["MATLAB_class"] = np.bytes_(values.dtype.name)
    return "a.mat"


@pytest.mark.parametrize("image", [G, Q])
def test_matlabs_images_are_upright(segmented, image):
    assert same_partition(segmented(write_matlab(image), None, *FLAGS).labels, FOUR)
    assert np.array_equal(read_all("a.mat")[0].values.squeeze(), image)


@pytest.mark.parametrize("axes", ["YXZ", "ZYX", "ZXY"])
def test_matlabs_third_axis_is_named_in_any_order(saf, segmented, axes):
    assert saf("segment", write_matlab(np.dstack([G] * 6))).refused(1, "40 × 60 × 6", "--axes")
    assert same_partition(segmented("a.mat", None, "--axes", axes, *FLAGS).labels, VOLUME)


@pytest.mark.parametrize("place", ["", "Offset = 1000 0 0\n"])
@pytest.mark.parametrize(("unit", "size"), [("um", (1, "µm")), ("cm", (0.01, "m")), ("?", (1, "mm"))])
def test_metaimage_may_state_its_unit(segmented, unit, size, place):
    header = f"NDims = 3\nDistanceUnits = {unit}\n{place}ElementSpacing = 1 1 1\nDimSize = 60 40 6\n"
    Path("a.mha").write_bytes(f"{header}ElementType = MET_UCHAR\nElementDataFile = LOCAL\n".encode() + VOLUME.tobytes())
    result = segmented("a.mha", None, *FLAGS)
    assert (result["spacing"], result["spacing_unit"]) == ([size[0]] * 3, size[1])
    assert sum(result["areas"][0]["area"]) == pytest.approx(VOLUME.size * size[0] ** 3)


@pytest.mark.parametrize("key", ["units", "space units"])
@pytest.mark.parametrize(
    "grid",
    [
        {"spacings": [0.5, 500, 0.002]},
        {"space dimension": 3, "space directions": np.diag([0.5, 500, 0.002])},
        {"space": "RAS", "space directions": np.diag([0.5, 500, 0.002])},
    ],
)
def test_nrrd_may_have_a_unit_for_each_axis(segmented, grid, key):
    nrrd.write("a.nrrd", VOLUME, grid | {key: ["um", "nm", "mm"]}, index_order="C")
    result = segmented("a.nrrd", None, *FLAGS)
    assert (result["spacing"], result["spacing_unit"]) == ([2, 0.5, 0.5], "µm")


def test_an_axis_without_a_unit_is_not_in_millimetres_beside_others(segmented):
    nrrd.write("a.nrrd", VOLUME, {"spacings": [1, 1, 1], "units": ["um", "um", ""]}, index_order="C")
    assert segmented("a.nrrd", None, *FLAGS)["spacing"] is None
