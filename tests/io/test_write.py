import errno
import tracemalloc

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from saf_cli.errors import SafError
from saf_cli.files.atomic import atomic_path, write_text
from saf_cli.io.images.raster import Raster
from saf_cli.io.read import open_image
from saf_cli.io.write import made_by_saf, raster_suffix, write_png, write_raster
from tests.io.samples import G, Q, noise, read_all, read_one


def rewrite(path, *, axes=None, exclude=False):
    """Writes labels and a copy of the pixels for `path`, checks that both read back, and returns their paths."""
    with open_image(path, axes) as source:
        pictures = [frame.read() for frame in source.frames]
        labels = [(noise(p.shape) % 5 + (not exclude)) * p.mask for p in pictures]
        palette = noise((6, 3))
        valid = None if all(ids.all() for ids in labels) else labels
        of_labels = Raster([ids.astype(np.uint8) for ids in labels], source, palette)
        of_copy = Raster([picture.values for picture in pictures], source, valid=valid)
        labels_path = path.with_name("labels" + raster_suffix(of_labels))
        copy_path = path.with_name("copy" + raster_suffix(of_copy))
        write_raster(labels_path, of_labels)
        write_raster(copy_path, of_copy)
        colour = source.colour
    for picture, ids, shown, copy in zip(pictures, labels, read_all(labels_path), read_all(copy_path), strict=True):
        assert np.array_equal(shown.values, ids[..., None] if labels_path.suffix == ".zarr" else palette[ids])
        assert np.array_equal(shown.mask, ids > 0)
        assert copy.values.dtype == picture.values.dtype
        assert np.array_equal(copy.values[ids > 0], picture.values[ids > 0])
        assert copy.spacing == shown.spacing == picture.spacing
    with open_image(copy_path) as reopened:
        assert reopened.colour == colour
    assert made_by_saf(labels_path) and made_by_saf(copy_path) and not made_by_saf(path)
    return labels_path, copy_path


@pytest.mark.parametrize("exclude", [False, True])
@pytest.mark.parametrize(
    ("axes", "shape", "dtype", "suffix"),
    [
        ("YX", (1, 1), np.uint8, ".png"),
        ("YX", (1, 50), np.uint16, ".png"),
        ("YXC", (40, 60, 3), np.uint8, ".png"),
        ("YXC", (40, 60, 3), np.uint16, ".png"),
        ("YX", (1, 1), np.float32, ".tif"),
        ("YX", (300, 530), np.int16, ".tif"),
        ("YXC", (40, 60, 4), np.uint8, ".tif"),
        ("YXC", (20, 30, 204), np.float64, ".tif"),
        ("ZYX", (3, 40, 60), np.uint8, ".tif"),
        ("ZYX", (4, 5, 3), np.int64, ".tif"),
        ("ZYX", (4, 5, 1), np.uint8, ".tif"),
        ("TYXC", (3, 40, 60, 3), np.uint8, ".tif"),
        ("TZYXC", (2, 3, 20, 30, 2), np.uint16, ".tif"),
    ],
)
def test_outputs_read_back(tmp_path, axes, shape, dtype, suffix, exclude):
    np.save(tmp_path / "a.npy", noise(shape, dtype))
    labels, copy = rewrite(tmp_path / "a.npy", axes=axes, exclude=exclude)
    assert copy.suffix == suffix
    if suffix == ".png" or shape[-1] == 3 == len(axes) - 1 or np.dtype(dtype).kind == "f":
        assert np.array_equal(read_all(copy)[0].mask, read_all(labels)[0].mask)


def test_labels_are_an_indexed_png_without_orientation(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(Q).save(tmp_path / "a.jpg", exif=exif)
    with Image.open(rewrite(tmp_path / "a.jpg")[0]) as image:
        assert (image.mode, image.size, image.info["transparency"]) == ("P", (40, 60), 0)
        assert not image.getexif()
        assert np.array_equal(image, noise((60, 40)) % 5 + 1)


@pytest.mark.parametrize(
    ("dtype", "count", "indexed", "suffix"),
    [("u2", 300, True, ".tif"), ("u2", 65_535, False, ".png"), ("u4", 70_000, False, ".tif")],
)
def test_ids_get_a_type_that_is_wide_enough(tmp_path, dtype, count, indexed, suffix):
    ids = np.linspace(0, count, 2400).astype(dtype).reshape(40, 60)
    np.save(tmp_path / "a.npy", G)
    with open_image(tmp_path / "a.npy") as source:
        raster = Raster([ids], source, noise((count + 1, 3)) if indexed else None)
        assert raster_suffix(raster) == suffix
        write_raster(tmp_path / f"b{suffix}", raster)
    written = tifffile.imread(tmp_path / "b.tif") if suffix == ".tif" else read_one(tmp_path / "b.png").values[..., 0]
    assert np.array_equal(written, ids)


def test_frames_of_different_sizes_share_one_file(tmp_path):
    for page in (Q, Q[:9], Q[:9]):
        tifffile.imwrite(tmp_path / "a.tif", page, append=True)
    assert [picture.shape for picture in read_all(rewrite(tmp_path / "a.tif")[0])] == [(40, 60), (9, 60), (9, 60)]


def test_geotiff_keeps_its_place_and_nodata(tmp_path):
    tags = [
        (33550, 12, 3, (30.0, 30.0, 0.0), True),
        (33922, 12, 6, (0.0, 0.0, 0.0, 5e5, 4e6, 0.0), True),
        (34735, 3, 12, (1, 1, 0, 2, 1026, 34737, 4, 0, 3072, 0, 1, 32633), True),
        (34737, 2, 0, "UTM|", True),
        (42113, 2, 0, "100", True),
    ]
    tifffile.imwrite(tmp_path / "a.tif", G, extratags=tags)
    outputs = rewrite(tmp_path / "a.tif")
    for output in outputs:
        with tifffile.TiffFile(output) as written, tifffile.TiffFile(tmp_path / "a.tif") as original:
            assert written.geotiff_metadata == original.geotiff_metadata
    assert np.array_equal(read_one(outputs[1]).valid, G != 100)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (4, 2), "metadata": {"spacing": 3, "unit": "um"}},
        {"imagej": True, "resolution": (4, 2), "metadata": {"spacing": 3}},
        {
            "ome": True,
            "metadata": {
                "PhysicalSizeX": 0.25,
                "PhysicalSizeY": 0.5,
                "PhysicalSizeZ": 0.003,
                "PhysicalSizeZUnit": "mm",
            },
        },
    ],
)
def test_voxel_sizes_carry_over(tmp_path, options):
    tifffile.imwrite(
        tmp_path / "a.tif", noise((5, 40, 60)), **options | {"metadata": options["metadata"] | {"axes": "ZYX"}}
    )
    assert read_one(rewrite(tmp_path / "a.tif")[0]).spacing == pytest.approx((3, 0.5, 0.25))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_bare_zarr_gives_bare_zarr(tmp_path, zarr_format):
    zarr.create_array(tmp_path / "a.zarr", data=noise((600, 60, 3)), zarr_format=zarr_format)
    rewrite(tmp_path / "a.zarr")
    _, copy = rewrite(tmp_path / "a.zarr")
    assert np.array_equal(zarr.open_array(copy)[:], noise((600, 60, 3)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.zarr", "copy.zarr", "labels.zarr"]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_zarr_gives_ome_zarr(tmp_path, zarr_format):
    steps = [{"type": "scale", "scale": [1, 1, 3, 0.5, 0.25]}, {"type": "translation", "translation": [0, 0, 7, 8, 9]}]
    axes = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    ome = {"multiscales": [{"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": steps}]}]}
    group = zarr.create_group(
        tmp_path / "a.zarr", zarr_format=zarr_format, attributes={"ome": ome} if zarr_format == 3 else ome
    )
    group.create_array("s0", data=noise((2, 3, 4, 70, 9)))
    _, copy = rewrite(tmp_path / "a.zarr")
    written = zarr.open_group(copy)
    (multiscale,) = written.attrs.get("ome", written.attrs)["multiscales"]
    assert (multiscale["axes"], multiscale["datasets"][0]["coordinateTransformations"]) == (axes, steps)
    assert np.array_equal(written["0"][:], group["s0"][:])


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_large_outputs_are_written_piece_by_piece(tmp_path, suffix):
    class Lazy:
        shape, dtype = (5000, 5000), np.dtype("u1")

        def __getitem__(self, box):
            return np.ones([part.stop - part.start for part in box], self.dtype)

    zarr.create_array(tmp_path / "a.zarr", shape=Lazy.shape, dtype="u1")
    with open_image(tmp_path / "a.zarr") as source:
        tracemalloc.start()
        write_raster(tmp_path / f"b{suffix}", Raster([Lazy()], source))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < 12 * 2**20  # half of the array
    assert read_one(tmp_path / f"b{suffix}").values.all()


def test_pictures_are_marked_and_other_files_are_not(tmp_path):
    write_png(tmp_path / "a.png", Q)
    (tmp_path / "b.tif").write_bytes(b"II*\0broken")
    assert np.array_equal(read_one(tmp_path / "a.png").values, Q)
    assert [made_by_saf(tmp_path / name) for name in ("a.png", "b.tif", "absent", "")] == [True, False, False, False]


@pytest.mark.parametrize(
    ("failure", "expected"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space"), SafError)]
)
def test_a_failed_write_leaves_the_old_file(tmp_path, failure, expected):
    write_text(tmp_path / "a.json", "old")
    with pytest.raises(expected), atomic_path(tmp_path / "a.json") as temporary:
        temporary.write_text("half")
        raise failure
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.json", "old")]


def test_outputs_have_normal_permissions(tmp_path):
    write_text(tmp_path / "a", "")
    (tmp_path / "b").touch()
    assert (tmp_path / "a").stat().st_mode == (tmp_path / "b").stat().st_mode


def test_an_unwritable_place_is_one_line(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SafError, match=r"cannot write .*a\.json"):
        write_text(tmp_path / "file" / "a.json", "")
