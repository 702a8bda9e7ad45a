"""NIfTI and DICOM, made and checked with nibabel and pydicom."""

import csv
import gzip
from functools import partial
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid

from saf_cli.errors import SafError
from saf_cli.io.images.calibration import PixelSize
from saf_cli.io.read import open_image, open_mask
from tests.commands.running import listing
from tests.io.samples import FOUR, G, Q, distance, noise, read_one

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")
AFFINE = np.array([[0, -0.5, 0, 10], [0.5, 0, 0, -20], [0, 0, 2, 30], [0, 0, 0, 1]])
VOLUME = np.stack([G.T[::3, ::2]] * 3, axis=-1).astype(np.int16)  # 20 × 20 × 3
CLASSES = np.stack([FOUR.T[::3, ::2]] * 3, axis=-1)


def nifti(name, array, affine=AFFINE, kind=nibabel.Nifti1Image):
    image = kind(array, affine)
    image.header["descrip"] = b"Doe^Jane"
    nibabel.save(image, name)
    return Path(name)


def dicom(name, values, z=0.0, **elements):
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(values, "RGB" if values.shape[-1] == 3 else "MONOCHROME2", 8 * values.itemsize)
    dataset.SOPClassUID, dataset.SeriesInstanceUID, dataset.PatientName = uid.CTImageStorage, "1.2.3", "Doe^Jane"
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = [-5, 7, z], [1, 0, 0, 0, 1, 0]
    dataset.PixelSpacing = [0.5, 0.25]
    dataset.update(elements)
    Path(name).parent.mkdir(exist_ok=True)
    dataset.save_as(name, enforce_file_format=True)
    return dataset


def loaded(result, kind):
    image = nibabel.load(result.path(kind))
    assert b"Doe" not in gzip.decompress(result.path(kind).read_bytes())
    return image, np.asarray(image.dataobj)


@pytest.mark.parametrize(
    ("name", "kind", "key"),
    [
        ("v.nii", nibabel.Nifti1Image, np.s_[..., None]),
        ("v.nii.gz", nibabel.Nifti2Image, np.s_[...]),
        ("v.img", nibabel.Nifti1Pair, np.s_[..., :1]),
    ],
)
def test_nifti_gives_nifti_on_its_grid(segmented, name, kind, key):
    result = segmented(nifti(name, VOLUME[key], kind=kind), None, "--c", 4)
    (image, labels), (_, rebuilt) = loaded(result, "labels"), loaded(result, "reconstruction")
    assert result["outputs"]["labels"] == "v.labels.nii.gz" and result["spacing_unit"] == "mm"
    assert np.array_equal(image.affine, AFFINE)
    assert np.array_equal(labels, CLASSES[key]) and np.array_equal(rebuilt, VOLUME[key])


def test_the_fourth_axis_is_time_unless_it_is_named(saf, segmented):
    series = np.stack([VOLUME, VOLUME[::-1]], axis=-1)
    result = segmented(nifti("t.nii.gz", series), None, "--c", 4)
    assert result["frames"] == 2 and np.array_equal(loaded(result, "reconstruction")[1], series)
    result = segmented("t.nii.gz", None, "--c", 4, "--axes", "XYZC", "--pixel-size", "3,1,1mm")
    (image, labels), (_, rebuilt) = loaded(result, "labels"), loaded(result, "reconstruction")
    assert labels.shape == VOLUME.shape and np.array_equal(rebuilt, series)
    assert np.allclose(image.affine, AFFINE * (2, 2, 1.5, 1)) and image.header.get_zooms() == (1, 1, 3)
    assert "1 written" not in saf("segment", "saf-out").err


def test_nifti_is_read_scaled_and_in_colour(segmented):
    image = nibabel.Nifti1Image(VOLUME, AFFINE)
    image.header.set_slope_inter(0.5, -10)
    nibabel.save(image, "s.nii")
    with open_image("s.nii") as source:
        assert np.array_equal(source.frames[0].read(np.s_[1:, 5:]).values[..., 0], VOLUME.T[1:, 5:] * 0.5 - 10)
        assert np.allclose(
            source.frames[0].geometry.to_world([[2, 5, 7]]), nibabel.affines.apply_affine(AFFINE, [7, 5, 2])
        )
    colours = np.ascontiguousarray(Q[:, :, None]).view([("R", "u1"), ("G", "u1"), ("B", "u1")])[..., 0]
    assert np.array_equal(loaded(segmented(nifti("c.nii", colours), None, "--c", 4), "reconstruction")[1], colours)


@pytest.mark.parametrize(
    "orientation", [[[0, 1], [1, 1], [2, 1]], [[0, -1], [1, 1], [2, 1]], [[2, 1], [0, -1], [1, 1]]]
)
def test_a_nifti_mask_is_turned_to_the_image_s_grid(orientation):
    keep = (noise(VOLUME.shape) > 128).astype(np.uint8)
    nibabel.save(nibabel.Nifti1Image(keep, AFFINE).as_reoriented(np.array(orientation)), "m.nii.gz")
    with open_image(nifti("v.nii", VOLUME)) as source:
        source.set_pixel_size(PixelSize((7.0,), "mm"))
        assert np.array_equal(open_mask("m.nii.gz", source)[0].read(np.s_[1:, 3:9]), keep.T[1:, 3:9])
        assert not source.remarks.warnings
        open_mask(nifti("elsewhere.nii", keep, np.eye(4)), source)
        assert "elsewhere in space" in source.remarks.warnings[0]


@pytest.mark.parametrize("name", ["v.nii", "v.nii.gz"])
def test_a_short_or_enormous_nifti_is_refused(name):
    path = nifti(name, noise((20, 20, 9)))
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(SafError, match="cut short"):
        read_one(path)
    header = nibabel.Nifti1Header()
    header.set_data_shape((30_000,) * 3)
    path.write_bytes((gzip.compress if name.endswith("gz") else bytes)(header.binaryblock + bytes(99)))
    with pytest.raises(SafError, match="header needs"):
        open_image(path)


def test_a_series_is_ordered_by_position_and_lies_where_it_was_scanned(segmented):
    slices = [np.roll(G, 10 * z, axis=1) for z in range(3)]
    for name, z in (("IM3", 0), ("1.2.840.5", 1), ("a.dcm", 2)):
        stored = slices[z] // (z % 2 + 1)
        dicom(f"ct/{name}", stored, 4 + 2.5 * z, InstanceNumber=z % 2, RescaleSlope=z % 2 + 1, RescaleIntercept=-1024)
    result = segmented("ct", None, "--stack", "--c", 4, "--neigh", 1)
    image, rebuilt = loaded(result, "reconstruction")
    assert np.array_equal(rebuilt.T, np.array(slices, int) - 1024)
    assert np.array_equal(image.affine[:3], [[-0.25, 0, 0, 5], [0, -0.5, 0, -7], [0, 0, 2.5, 4]])
    assert np.allclose(image.get_qform(), image.affine) and loaded(result, "labels")[1].shape == (60, 40, 3)
    assert (result["spacing"], result["spacing_unit"]) == ([2.5, 0.5, 0.25], "mm")
    assert "Doe" not in Path("saf-out/ct.json").read_text() and len(listing()) == 5


@pytest.mark.parametrize(
    ("odd", "cause"),
    [
        ({"SeriesInstanceUID": "1.2.4"}, "series 2 of 2"),
        ({"z": 4}, "missing"),
        ({"z": 2}, "same position"),
        ({"values": G[:30]}, "30 × 60"),
        ({"ImageOrientationPatient": [0, 1, 0, 0, 0, 1]}, "orientation"),
    ],
)
def test_a_slice_that_does_not_belong_is_named(saf, odd, cause):
    for z in range(3):
        dicom(f"ct/{z}.dcm", G, z)
    dicom("ct/odd.dcm", **{"values": G, "z": 3} | odd)
    assert saf("segment", "ct", "--stack").refused(1, "odd.dcm", cause)


@pytest.mark.parametrize("syntax", [uid.RLELossless, uid.JPEGLosslessSV1, uid.JPEGLSLossless, uid.JPEG2000Lossless])
def test_compressed_dicom_keeps_signed_values_and_excludes_padding(syntax):
    values = G.astype(np.int16) - 2100
    dataset = dicom("a.dcm", values)
    dataset.add_new("PixelPaddingValue", "SS", -2000)
    encoders = {
        uid.JPEGLosslessSV1: lambda: imagecodecs.jpeg8_encode(values.view("u2"), lossless=True, bitspersample=16),
        uid.JPEGLSLossless: lambda: imagecodecs.jpegls_encode(values.view("u2")),
        uid.JPEG2000Lossless: lambda: imagecodecs.jpeg2k_encode(values, level=0, codecformat="j2k"),
    }
    if syntax in encoders:
        dataset.PixelData = pydicom.encaps.encapsulate([bytes(encoders[syntax]())])
        dataset.file_meta.TransferSyntaxUID = syntax
    else:
        dataset.compress(syntax)
    dataset.save_as("a.dcm", enforce_file_format=True)
    picture = read_one("a.dcm")
    assert np.array_equal(picture.values[..., 0], values) and np.array_equal(picture.valid, FOUR > 1)


def test_dicom_is_known_by_any_preamble_or_none():
    dataset = dicom("a.dcm", Q)
    Path("tiff").write_bytes(b"II*\0" + Path("a.dcm").read_bytes()[4:])
    del dataset.file_meta
    dataset.preamble = None
    dataset.save_as("bare", implicit_vr=True)
    assert np.array_equal(read_one("tiff").values, Q) and np.array_equal(read_one("bare").values, Q)
    Path("a.dcm").write_bytes(Path("a.dcm").read_bytes()[:-99])
    with pytest.raises(SafError, match="cut short"):
        read_one("a.dcm")


def test_the_frames_of_one_file_are_a_volume_where_they_have_positions():
    values, groups = noise((3, 8, 9)), [pydicom.Dataset() for _ in range(3)]
    for group, z in zip(groups, (4, 2, 0), strict=True):
        group.PlanePositionSequence = [pydicom.Dataset()]
        group.PlanePositionSequence[0].ImagePositionPatient = [0, 0, z]
    dicom("cine.dcm", values), dicom("enhanced.dcm", values, PerFrameFunctionalGroupsSequence=groups)
    assert np.array_equal(read_one("cine.dcm", frame=3).values[..., 0], values[2])
    assert np.array_equal(read_one("enhanced.dcm").values[..., 0], values[::-1])


def test_a_missing_extra_gives_its_command(saf, without):
    nifti("v.nii", VOLUME), dicom("a.dcm", G)
    without("nibabel", "nifti", "dicom")
    for name in ("v.nii", "a.dcm"):
        assert saf("segment", name).refused(1, "pip install '.[medical]'")


def item(**elements):
    dataset = pydicom.Dataset()
    dataset.update(elements)
    return dataset


def enhanced(values, depths, times=None, spacings=None):
    groups = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 0, z])],
            FrameContentSequence=[item(TemporalPositionIndex=times[index])] if times else [],
            PixelMeasuresSequence=[item(PixelSpacing=[spacings[index]] * 2)] if spacings else [],
        )
        for index, z in enumerate(depths)
    ]
    dicom("a.dcm", values, PerFrameFunctionalGroupsSequence=groups)
    return "a.dcm"


def total(result):
    return [pytest.approx(sum(frame["area"]), rel=1e-5) for frame in result["areas"]]


def test_a_tilted_gantry_shears_the_volume_once(segmented):
    for z in range(3):
        dicom(f"ct/{z}.dcm", G, 2 * z, ImageOrientationPatient=[1, 0, 0, 0, 0.8, -0.6])
    result = segmented("ct", None, "--stack", "--c", 4)
    assert total(result) == [3 * G.size * 0.5 * 0.25 * 2 * 0.8]
    assert total(segmented(result.path("labels").rename("again.nii.gz"), None, "--c", 1)) == total(result)


@pytest.mark.parametrize("axes", [[], ["--axes", "TZYX"]])
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 2, 1, 4, 3, 0]])
def test_repeated_positions_are_a_series_of_volumes(segmented, order, axes):
    values = np.stack([np.roll(G, 5 * index, axis=1) for index in range(6)])
    path = enhanced(values[order], [2 * (index % 3) for index in order], [1 + index // 3 for index in order])
    result = segmented(path, None, "--c", 4, "--neigh", 1, *axes)
    assert total(result) == [3 * G.size * 0.25] * 2
    assert np.array_equal(loaded(result, "reconstruction")[1].T, values.reshape(2, 3, 40, 60))


def test_axes_keep_a_volume_s_place_or_take_it_apart():
    path = enhanced(noise((3, 8, 9)), [4, 2, 0])
    with open_image(path) as plain, open_image(path, "ZYX") as named, open_image(path, "TYX") as apart:
        assert named.frames[0].calibration == plain.frames[0].calibration and not apart.remarks.warnings
        assert [frame.geometry.to_world([[0, 0]])[0, 2] for frame in apart.frames] == [4, 2, 0]


def test_frames_off_one_grid_keep_their_own_sizes(segmented):
    result = segmented(enhanced(np.stack([G, G]), [0, 10], spacings=[1, 2]), None, "--c", 4)
    assert total(result) == [G.size, 4 * G.size] and "no even grid" in result["warnings"][0]


@pytest.mark.parametrize(
    "elements",
    [
        {"GridFrameOffsetVector": [0, -3, -6], "z": 10},
        {"GridFrameOffsetVector": [10, 7, 4], "z": 10},
        {
            "SliceVector": [1, 2, 3],
            "SpacingBetweenSlices": -3,
            "ImagePositionPatient": None,
            "DetectorInformationSequence": [item(ImagePositionPatient=[-5, 7, 10])],
        },
    ],
    ids=["dose", "absolute dose", "SPECT"],
)
def test_a_dose_grid_and_spect_are_volumes(elements):
    dicom("a.dcm", noise((3, 8, 9)), **elements)
    with open_image("a.dcm") as source:
        (frame,) = source.frames
        assert frame.pixel_size == ((3, 0.5, 0.25), "mm") and frame.affine[:, 3].tolist() == [5, -7, 4]
        assert np.array_equal(frame.read().values[..., 0], noise((3, 8, 9))[::-1])


def region(size, units=3):
    return item(PhysicalUnitsXDirection=units, PhysicalUnitsYDirection=3, PhysicalDeltaX=size, PhysicalDeltaY=size)


DETECTOR = {"ImagerPixelSpacing": [0.9, 0.9], "EstimatedRadiographicMagnificationFactor": 1.8}


@pytest.mark.parametrize(
    ("elements", "size", "note"),
    [
        (DETECTOR, 0.5, None),
        (DETECTOR | {"PixelSpacing": [0.9, 0.9]}, 0.5, None),
        (DETECTOR | {"PixelSpacing": [0.6, 0.6]}, 0.6, None),
        ({"ImagerPixelSpacing": [0.9, 0.9]}, 0.9, "at the detector"),
        ({"SequenceOfUltrasoundRegions": [region(0.02), region(0.02), region(0.5, units=4)]}, 0.2, None),
        ({"SequenceOfUltrasoundRegions": [region(0.02), region(0.04)]}, None, "differ in scale"),
    ],
)
def test_radiographs_and_ultrasound_have_the_body_s_sizes(elements, size, note):
    dicom("a.dcm", G, **{"PixelSpacing": None, "ImagePositionPatient": None} | elements)
    with open_image("a.dcm") as source:
        assert source.frames[0].pixel_size == (size and ((size, size), "mm"))
        assert [note in text for text in source.size_remarks.notes] == [True] * bool(note)


def test_a_mosaic_is_refused_by_name(saf):
    dicom("a.dcm", G, ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"])
    assert saf("segment", "a.dcm").refused(1, "mosaic", "NIfTI")


@pytest.mark.parametrize(("prefix", "dtype"), [("Float", "<f4"), ("DoubleFloat", "<f8")])
def test_float_padding_is_excluded(prefix, dtype):
    dataset, values = dicom("a.dcm", G), (G - 2000.1).astype(dtype)
    del dataset.PixelData, dataset.BitsStored, dataset.HighBit, dataset.PixelRepresentation
    padding = {f"{prefix}PixelPaddingValue": float(values.min()), f"{prefix}PixelPaddingRangeLimit": -500.0}
    dataset.update({f"{prefix}PixelData": values.tobytes(), "BitsAllocated": 8 * values.itemsize, **padding})
    dataset.save_as("a.dcm", enforce_file_format=True)
    assert np.array_equal(read_one("a.dcm").valid, FOUR > 2)


YBR, DEEP = pydicom.pixels.convert_color_space(Q, "RGB", "YBR_FULL"), Q * np.uint16(257)


def jpeg2000(values):
    return imagecodecs.jpeg2k_encode(values, level=0, codecformat="j2k", mct=values is not YBR)


@pytest.mark.parametrize(
    ("syntax", "model", "stored", "encode"),
    [
        (uid.JPEGLSLossless, "YBR_FULL", YBR, imagecodecs.jpegls_encode),
        (uid.JPEGLosslessSV1, "YBR_FULL", YBR, partial(imagecodecs.jpeg8_encode, lossless=True)),
        (uid.JPEGLosslessSV1, "RGB", Q, partial(imagecodecs.jpeg8_encode, lossless=True)),
        (uid.JPEG2000Lossless, "YBR_FULL", YBR, jpeg2000),
        (uid.JPEG2000Lossless, "YBR_RCT", Q, jpeg2000),
        (uid.JPEG2000Lossless, "YBR_RCT", DEEP, jpeg2000),
        (uid.HTJ2KLossless, "YBR_RCT", Q, partial(imagecodecs.htj2k_encode, reversible=True)),
    ],
)
def test_compressed_colours_become_rgb(syntax, model, stored, encode):
    dataset = dicom("a.dcm", stored, PhotometricInterpretation=model)
    dataset.PixelData, dataset.file_meta.TransferSyntaxUID = pydicom.encaps.encapsulate([bytes(encode(stored))]), syntax
    dataset.save_as("a.dcm", enforce_file_format=True)
    assert distance(read_one("a.dcm").values, DEEP if stored is DEEP else Q).max() <= (stored is YBR)


@pytest.mark.parametrize(("qform", "sform", "remark"), [(1, 4, "notes"), (0, 4, "warnings"), (1, 2, "warnings")])
def test_a_template_does_not_change_a_volume(segmented, qform, sform, remark):
    image, warp = nibabel.Nifti1Image(VOLUME, None), AFFINE.copy()
    warp[:3, :3] = warp[:3, :3] @ [[1.1, 0.2, 0], [0, 1.1, 0], [0, 0, 1.1]]
    image.set_qform(AFFINE, qform), image.set_sform(warp, sform)
    nibabel.save(image, "v.nii")
    result = segmented("v.nii", None, "--c", 4)
    assert total(result) == [VOLUME.size * 0.5 * (1 if remark == "notes" else 1.1**3)] and "sform" in result[remark][0]
    labels = loaded(result, "labels")[0]
    assert np.allclose(labels.affine, warp) and np.allclose(labels.header.get_zooms(), (0.5, 0.5, 2))


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("offset", [0, 348])
def test_nifti_s_pixels_never_begin_within_its_header(kind, offset):
    data = nifti("v.nii", VOLUME, kind=kind).read_bytes()
    header = kind.header_class(data[: kind.header_class.sizeof_hdr])
    header["vox_offset"] = offset
    Path("v.nii").write_bytes(header.binaryblock + data[header.sizeof_hdr :])
    assert np.array_equal(read_one("v.nii").values[..., 0], VOLUME.T)


def test_a_single_slice_has_all_three_coordinates(segmented):
    dicom("a.dcm", G, 30, ImageOrientationPatient=[0, 1, 0, 0, 0, -1])
    nifti("b.nii", G.T[..., None], np.array([[0, 0, 1, 5], [-0.25, 0, 0, -7], [0, -0.5, 0, 30], [0, 0, 0, 1]]))
    for name in ("a.dcm", "b.nii"):
        with segmented(name, None, "--c", 4, "--objects").path("objects_table").open(encoding="utf-8-sig") as table:
            first = next(csv.DictReader(table))
        assert [float(first[f"world_{axis}"]) for axis in "xyz"] == [5, -7 - 14.5 * 0.25, 30 - 9.5 * 0.5]
