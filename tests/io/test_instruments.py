import csv
import gzip
import json
import pkgutil
import re
import zlib
from types import SimpleNamespace

import h5py
import mrcfile
import nd2
import nrrd
import numpy as np
import pytest
import SimpleITK
from nion.data import Calibration, DataAndMetadata

from saf_cli.errors import SafError
from saf_cli.io.formats import dm
from saf_cli.io.listing import files_of, scenes_in
from saf_cli.io.read import open_image
from tests.io.instrument_files import write_czi, write_lif
from tests.io.samples import noise, read_all, read_one

VOLUME = noise((5, 12, 14), np.uint16)
CHANNELS = noise((5, 12, 14, 2), np.uint16)
RGB = noise((12, 14, 3))


def check(path, values, size=None, names=(), **options):
    """The whole and a box of it have these values."""
    values = values if values.shape[-1] <= 4 else values[..., None]
    with open_image(path, **options) as source:
        (frame,) = source.frames
        box = tuple(slice(1, length - 2) for length in frame.shape)
        np.testing.assert_array_equal(frame.read(box).values, values[box], strict=True)
        np.testing.assert_array_equal(frame.read().values, values, strict=True)
        assert (frame.pixel_size, source.channel_names, source.remarks.warnings) == (size, names, [])
        assert source.colour == (values.shape[-1] == 3)
        return source


def refusal(path, **options):
    with pytest.raises(SafError) as caught:
        read_all(path, **options)
    return str(caught.value)


def write_mrc(path, values=VOLUME, size=20, **options):
    with mrcfile.new(path, values, **options) as file:
        file.voxel_size = size
    return path


def write_dm(path, values, descriptor, steps):
    calibrations = [Calibration.Calibration(0, size, unit) for size, unit in steps]
    image = DataAndMetadata.new_data_and_metadata(
        values, dimensional_calibrations=calibrations, data_descriptor=DataAndMetadata.DataDescriptor(*descriptor)
    )
    with path.open("wb") as file:
        pkgutil.resolve_name(f"{dm.parse_dm3.__package__}.dm3_image_utils:save_image")(image, file, int(path.name[-1]))
    return path


def write_itk(path, values=VOLUME, compress=False, vector=False):
    image = SimpleITK.GetImageFromArray(values, isVector=vector)
    image.SetSpacing((0.5, 0.25, 2)[: image.GetDimension()])
    if image.GetDimension() == 3:
        image.SetOrigin((10, 20, 30))
        image.SetDirection((0, -1, 0, 1, 0, 0, 0, 0, 1))
    SimpleITK.WriteImage(image, path, compress)
    return path


def write_h5(path, values=VOLUME[0], name="data", attributes=(), **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(name, data=values, **options).attrs.update(attributes)
    return path


@pytest.mark.parametrize("compression", [0, 4, 5, 6])
def test_czi_planes_are_a_volume_with_channels(tmp_path, compression):
    blocks = [(CHANNELS[z, ..., c], {"Z": z, "C": c}) for c in (1, 0) for z in range(5)]
    sizes = {"X": 5e-7, "Y": 5e-7, "Z": 2e-6}
    path = write_czi(tmp_path / "a.czi", blocks, sizes=sizes, channels=("DAPI", "GFP"), compression=compression)
    check(path, CHANNELS, ((2, 0.5, 0.5), "µm"), ("DAPI", "GFP"))


@pytest.mark.parametrize("compression", [0, 4, 5])
def test_czi_colour_is_red_first(tmp_path, compression):
    check(write_czi(tmp_path / "a.czi", [(RGB, {})], sizes={"X": 0}, channels=["TL"], compression=compression), RGB)


def test_a_czi_mosaic_leaves_out_its_gaps_and_its_pyramid(tmp_path):
    tiles = [(VOLUME[1], {"M": 1, "X": -90, "Y": 6}), (VOLUME[0], {"X": -100}), (VOLUME[2], {"X": -100, "zoom": 2})]
    expected = np.zeros((18, 24), np.uint16)
    expected[:12, :14], expected[6:, 10:] = VOLUME[0], VOLUME[1]
    check(write_czi(tmp_path / "a.czi", tiles), expected)
    np.testing.assert_array_equal(read_one(tmp_path / "a.czi").valid, expected > 0)


def test_a_czi_channel_that_lacks_planes_is_warned_of(tmp_path):
    blocks = [(VOLUME[0], {"Z": 0}), (VOLUME[1], {"Z": 1}), (VOLUME[2], {"C": 1})]
    with open_image(write_czi(tmp_path / "a.czi", blocks)) as source:
        assert "lack planes" in source.remarks.warnings[0]


@pytest.mark.parametrize(
    ("stated", "names"),
    [(("A1", "../B 2"), ["A1", "B_2"]), (("P", "p"), ["scene1_P", "scene2_p"]), ((), ["scene1", "scene2"])],
)
def test_scenes_have_names_that_fit_a_file(tmp_path, stated, names):
    path = write_czi(tmp_path / "a.czi", [(VOLUME[0], {}), (VOLUME[1, :8], {"S": 1, "X": 500})], scenes=stated)
    assert scenes_in(path) == [path / name for name in names]
    check(path / names[1], VOLUME[1, :8])
    assert ", ".join(names) in refusal(path) and ", ".join(names) in refusal(path / "other")


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX"])
def test_lif_channels_lie_inside_or_outside_the_slices(tmp_path, axes):
    stored = np.einsum(f"ZYXC->{axes}", CHANNELS)
    path = write_lif(tmp_path / "a.lif", {"Series1": stored}, axes, dyes=("DAPI", "EGFP"))
    check(path, CHANNELS, ((2, 0.5, 0.5), "µm"), ("DAPI", "EGFP"))


@pytest.mark.parametrize("padding", [0, 2])
def test_lif_colour_is_red_first(tmp_path, padding):
    check(write_lif(tmp_path / "a.lif", {"a": RGB}, "YXS", padding=padding), RGB, ((0.5, 0.5), "µm"))


def test_a_vertical_section_in_lif_is_a_plane_and_tiles_are_frames(tmp_path):
    check(write_lif(tmp_path / "a.lif", {"a": VOLUME[0]}, "ZX"), VOLUME[0], ((2, 0.5), "µm"))
    tiles = read_all(write_lif(tmp_path / "b.lif", {"a": VOLUME}, "MYX"))
    np.testing.assert_array_equal([tile.values[..., 0] for tile in tiles], VOLUME)


def test_nd2_positions_are_scenes_and_planes_never_taken_are_excluded(tmp_path, monkeypatch):
    """nd2 has no writer, so this stands in for its file: two times, two positions, and a colour camera."""
    planes = noise((3, 12, 14, 3))
    points = SimpleNamespace(points=[SimpleNamespace(name=name) for name in ("A1", "A2")])
    volume = SimpleNamespace(axesCalibrated=(False,) * 3, axesCalibration=(1.0,) * 3)

    class File(SimpleNamespace):
        def __enter__(self):
            return self

        def __exit__(self, *exception):
            pass

    file = File(
        sizes={"T": 2, "P": 2, "Y": 12, "X": 14, "S": 3},
        experiment=[SimpleNamespace(type="XYPosLoop", parameters=points)],
        attributes=nd2.structures.Attributes(8, 8, 3, 12, "unsigned", sequenceCount=3, widthPx=14),
        metadata=SimpleNamespace(channels=[SimpleNamespace(channel=SimpleNamespace(name="Mono"), volume=volume)]),
        components_per_channel=3,
        is_legacy=False,
        dtype=planes.dtype,
        read_frame=lambda number: planes[number, ..., ::-1],
    )
    monkeypatch.setattr(nd2, "ND2File", lambda path: file)
    (path := tmp_path / "a.nd2").write_bytes(b"\xda\xce\xbe\x0a")
    check(path / "A1", planes[2], frame=2)
    check(path / "A2", planes[1], frame=1)
    assert not read_one(path / "A2", frame=2).valid.any()


@pytest.mark.parametrize("suffix", ["dm3", "dm4"])
def test_the_third_axis_of_dm_is_depth_time_or_energy(tmp_path, suffix):
    path, plane = tmp_path / f"a.{suffix}", [(2, "nm")] * 2
    check(write_dm(path, VOLUME, (False, 1, 2), [(0.005, "µm"), *plane]), VOLUME, ((5, 2, 2), "nm"))
    check(write_dm(path, VOLUME, (True, 0, 2), [(1, "s"), *plane]), VOLUME[3], ((2, 2), "nm"), frame=4)
    check(write_dm(path, CHANNELS[0], (False, 2, 1), [*plane, (1, "nm")]), CHANNELS[0], ((2, 2), "nm"))
    check(write_dm(path, VOLUME[0], (False, 0, 2), [(2, "1/nm")] * 2), VOLUME[0])
    check(write_dm(path, RGB[..., ::-1], (False, 0, 2), plane), RGB)
    assert "spectrum" in refusal(write_dm(path, VOLUME[0, 0], (False, 0, 1), [(1, "eV")]))
    assert "complex" in refusal(write_dm(path, VOLUME[0].astype("c8"), (False, 0, 2), plane))


@pytest.mark.parametrize(("name", "options"), [("a.mrc", {}), ("a.map.gz", {"compression": "gzip"})])
def test_mrc_is_a_volume_in_angstroms(tmp_path, name, options):
    check(write_mrc(tmp_path / name, VOLUME.astype(">u2"), (20, 30, 40), **options), VOLUME, ((4, 3, 2), "nm"))


def test_mrc_stacks_old_files_and_unsigned_bytes(tmp_path):
    path, values = tmp_path / "a.mrc", noise((5, 12, 14))
    with mrcfile.new(path, values.view(np.int8)) as file:
        file.voxel_size = 20
        file.set_extended_header(np.zeros(40, "V1"))
        file.header.ispg, file.header.dmax, file.header.map, file.header.machst = 0, 255, b"", 0
    assert "--axes ZYX" in check(path, values[1], ((2, 2), "nm"), frame=2).remarks.notes[0]
    check(path, values, ((2, 2, 2), "nm"), axes="ZYX")
    check(write_mrc(tmp_path / "b.mrc", VOLUME[0], 0), VOLUME[0])


@pytest.mark.parametrize("suffix", ["nrrd", "nhdr", "mha", "mhd"])
@pytest.mark.parametrize("compress", [False, True])
def test_what_itk_writes_keeps_its_size_and_place(tmp_path, suffix, compress):
    path = tmp_path / f"a.{suffix}"
    source = check(write_itk(path, CHANNELS, compress, vector=True), CHANNELS, ((2, 0.25, 0.5), "mm"))
    x, y, z = SimpleITK.ReadImage(path).TransformIndexToPhysicalPoint((3, 2, 1))
    np.testing.assert_allclose(source.frames[0].affine @ (3, 2, 1, 1), (-x, -y, z))
    assert set(files_of(path)) == set(tmp_path.iterdir())
    check(write_itk(path, VOLUME[0], compress), VOLUME[0], ((0.25, 0.5), "mm"))


@pytest.mark.parametrize("encoding", ["raw", "gzip", "bzip2", "ascii"])
def test_nrrd_in_each_encoding(tmp_path, encoding):
    header = {"encoding": encoding, "spacings": [0.5, 0.5, 2], "units": ["um"] * 3}
    nrrd.write(str(tmp_path / "a.nrrd"), VOLUME, header, index_order="C")
    assert check(tmp_path / "a.nrrd", VOLUME, ((2, 0.5, 0.5), "µm")).frames[0].piecewise == (encoding == "raw")


def test_a_nrrd_list_is_channels_before_the_spatial_axes_and_frames_after(tmp_path):
    path, steps, none = tmp_path / "a.nrrd", np.diag([1.0, 1, 2]).tolist(), [[np.nan] * 3]
    nrrd.write(str(path), CHANNELS, {"space": "RAS", "space directions": none + steps}, index_order="C")
    check(path, CHANNELS, ((2, 1, 1), "mm"))
    nrrd.write(str(path), np.moveaxis(CHANNELS, 3, 0), {"kinds": ["domain"] * 3 + ["list"]}, index_order="C")
    check(path, CHANNELS[..., 1], frame=2)


def test_packed_metaimage_is_read_in_its_byte_order_and_checked(tmp_path):
    header = METAIMAGE.format("CompressedData = True\nElementByteOrderMSB = True\nElementDataFile = LOCAL").encode()
    packed = zlib.compress(VOLUME.astype(">u2").tobytes())
    (tmp_path / "a.mha").write_bytes(header + packed)
    check(tmp_path / "a.mha", VOLUME)
    (tmp_path / "a.mha").write_bytes(header + packed[:500] + bytes(9) + packed[509:])
    assert "damaged" in refusal(tmp_path / "a.mha")


NRRD = "NRRD0004\ntype: uint16\ndimension: 3\nsizes: 14 12 5\nendian: little\nencoding: raw\n{}\n"
METAIMAGE = "NDims = 3\nDimSize = 14 12 5\nElementType = MET_USHORT\n{}\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_a_nrrd_header_may_spell_micrometres(tmp_path, encoding):
    header = NRRD.format('spacings: 1 1 3\nunits: "µm" "µm" "µm"\n')
    (tmp_path / "a.nrrd").write_bytes(header.encode(encoding) + VOLUME.tobytes())
    check(tmp_path / "a.nrrd", VOLUME, ((3, 1, 1), "µm"))


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("a.nhdr", NRRD.format("byte skip: -1\ndata file: {}")),
        ("a.mhd", METAIMAGE.format("HeaderSize = -1\nElementDataFile = {}")),
    ],
    ids=["nrrd", "metaimage"],
)
def test_a_header_names_one_file_within_its_folder(tmp_path, name, header):
    (tmp_path / "in" / "raw").mkdir(parents=True)
    path, outside = tmp_path / "in" / name, tmp_path / "b.raw"
    for file in (outside, tmp_path / "in" / "raw" / "b c.raw"):
        file.write_bytes(b"skipped" + VOLUME.tobytes())
    path.write_text(header.format("raw/b c.raw"))
    check(path, VOLUME)
    causes = {"../b.raw": "outside", outside: "outside", "c.raw": "missing", "LIST": "several", "b%d 1 5 1": "several"}
    for named, cause in causes.items():
        path.write_text(header.format(named))
        assert cause in refusal(path)


def test_headers_and_packed_data_cannot_ask_for_any_memory(tmp_path):
    packed = NRRD.replace("raw", "gzip").format("")
    (tmp_path / "a.nrrd").write_bytes(packed.replace("14 12 5", "9999 9999 999").encode() + gzip.compress(b"0"))
    assert "too large" in refusal(tmp_path / "a.nrrd")
    huge = METAIMAGE.replace("14 12 5", "9999 9999 999").format("ElementDataFile = LOCAL")
    (tmp_path / "a.mha").write_text(huge)
    assert "cut short" in refusal(tmp_path / "a.mha")


def test_lif_does_not_follow_references(tmp_path):
    write_lif(tmp_path / "b.lif", {"b": VOLUME[0]})
    assert "other files" in refusal(write_lif(tmp_path / "a.lif", {"a": VOLUME[0]}, more='<Reference File="b.lif"/>'))


def test_an_hdf5_dataset_is_named_by_its_path(tmp_path):
    path = write_h5(tmp_path / "a.h5", RGB, "group/raw", chunks=(4, 4, 3), compression="gzip")
    check(write_h5(path, np.arange(5), "times"), RGB)
    tags = json.dumps({"axes": [{"key": key} for key in "czyx"]})
    write_h5(path, np.moveaxis(CHANNELS, 3, 0), "exported", {"axistags": tags, "element_size_um": [2, 0.5, 0.5]})
    check(path / "exported", CHANNELS, ((2, 0.5, 0.5), "µm"))
    check(path / "group" / "raw", RGB)
    assert "(exported, group/raw)" in refusal(path) and scenes_in(path) == []
    assert "--axes" in refusal(write_h5(path, VOLUME, "bare") / "bare")
    check(path / "bare", VOLUME, axes="ZYX")


def test_hdf5_reads_no_other_file_and_names_a_missing_filter(tmp_path):
    other = write_h5(tmp_path / "other.h5")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(other, "data")
        file.create_dataset("raw", (8, 8), "u1", external=[(str(other), 0, 64)])
        layout = h5py.VirtualLayout((12, 14), "u2")
        layout[:] = h5py.VirtualSource(other, "data", (12, 14))
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("blosc", (8, 8), "u1", compression=32001, allow_unknown_filter=True)
    assert "no image link" in refusal(path / "link")
    assert "other files" in refusal(path / "raw") and "other files" in refusal(path / "virtual")
    assert "filter 32001" in refusal(path / "blosc")


WRITERS = {
    "a.czi": lambda path: write_czi(path, [(VOLUME[0], {})]),
    "a.lif": lambda path: write_lif(path, {"a": VOLUME}, "ZYX"),
    "a.dm4": lambda path: write_dm(path, VOLUME, (True, 0, 2), [(1, "")] * 3),
    "a.mrc": write_mrc,
    "a.h5": write_h5,
    **dict.fromkeys(("a.nrrd", "a.mha"), write_itk),
    **dict.fromkeys(("packed.nrrd", "packed.mha"), lambda path: write_itk(path, compress=True)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_short_is_refused_without_a_word_from_the_library(tmp_path, capfd, name):
    data = WRITERS[name](path := tmp_path / name).read_bytes()
    for length in (100, len(data) // 2, len(data) - 9):
        path.write_bytes(data[:length])
        assert "damaged or cut short" in refusal(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("name", "words"), [("a.oib", "FluoView.*Bio-Formats"), ("a.VSI", "VSI.*bfconvert a.VSI")])
def test_a_format_without_a_library_is_named_with_its_converter(tmp_path, name, words):
    (tmp_path / name).write_bytes(b"II*\0")
    assert re.search(words, refusal(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "scenes", "frames", "shape", "channels"),
    [
        ("xyz__multiple_images.czi", 2, 1, (2, 251, 251), ("ChA",)),
        ("RGB-multichannel.czi", 1, 1, (81, 147), ("Bright red", "Bright green")),
        ("cluster.nd2", 1, 3, (10, 31, 38), ("5-FAM/pH 9.0", "FM 4-64/2% CHAPS")),
        ("LeicaLASX_wavelength-sweep_example.lif", 3, 2, (11, 64, 64), ("550 nm", "555 nm")),
        ("test_STEM_image.dm3", 1, 1, (68, 68), ()),
        ("test-MonarcCL_mono-image.dm4", 1, 1, (2, 2), ()),
    ],
)
def test_files_from_real_instruments(data, name, scenes, frames, shape, channels):
    with (data / "instruments" / "SOURCES.tsv").open() as table:
        width = next(float(row[1]) for row in csv.reader(table, delimiter="\t") if row[0] == name)
    paths = scenes_in(path := data / "instruments" / name) or [path]
    with open_image(paths[-1]) as source:
        sizes, unit = source.frames[0].pixel_size
        assert sizes[-1] * {"nm": 1e-9, "µm": 1e-6}[unit] == pytest.approx(width, rel=1e-5, abs=0)
        assert (len(paths), len(source.frames), source.channel_names[:2]) == (scenes, frames, channels)
        assert source.frames[-1].read().values.shape[:-1] == shape


def test_real_nd2_has_the_values_that_its_library_reads(data):
    path = data / "instruments" / "cluster.nd2"
    np.testing.assert_array_equal([one.values for one in read_all(path)], np.moveaxis(nd2.imread(path), 2, -1))
