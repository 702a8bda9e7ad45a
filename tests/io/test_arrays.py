import numpy as np
import pytest
import zarr

from saf_cli.errors import SafError
from saf_cli.io.read import open_image
from saf_cli.io.registry import looks_like_image
from tests.io.samples import Q, noise, read_one


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axes", ["ZYXC", "CZYX", "XYZC"])
def test_any_box_of_an_npy(tmp_path, order, axes):
    volume = noise((6, 50, 700, 2), np.uint16)
    np.save(tmp_path / "a.npy", np.asarray(volume.transpose(["ZYXC".index(axis) for axis in axes]), ">u2", order))
    with open_image(tmp_path / "a.npy", axes) as source:
        for box in (np.s_[:, :, :], np.s_[1:4, 7:30, 100:650]):
            assert np.array_equal(source.frames[0].read(box).values, volume[box])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((9, 9, 9)), "--axes"),
        (np.zeros((3, 40, 60)), "--axes"),
        (np.zeros(9), "at least 2"),
        (np.zeros((0, 9)), "no pixels"),
        (np.zeros((9, 9), complex), "complex"),
        (np.zeros((9, 9), object), "object"),
    ],
)
def test_unusable_arrays_name_the_cause(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(SafError, match=cause):
        open_image(tmp_path / "a.npy")


def test_a_truncated_npy_is_refused_on_opening(tmp_path):
    np.save(tmp_path / "a.npy", Q)
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-1])
    with pytest.raises(SafError, match="cut short"):
        open_image(tmp_path / "a.npy")


def test_dimension_names_decide_the_axes(tmp_path):
    zarr.create_array(tmp_path / "a", data=noise((5, 40, 60)), chunks=(2, 16, 32), dimension_names=["band", "y", "x"])
    assert looks_like_image(tmp_path / "a") and not looks_like_image(tmp_path)
    with open_image(tmp_path / "a") as source:
        assert source.frames[0].chunks == (16, 32)
        assert np.array_equal(source.frames[0].read().values, np.moveaxis(noise((5, 40, 60)), 0, -1))


def test_a_group_must_hold_one_image(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr")
    group.create_array("first", data=Q)
    assert np.array_equal(read_one(tmp_path / "a.zarr").values, Q)
    group.create_array("second", data=Q)
    with pytest.raises(SafError, match="first, second"):
        open_image(tmp_path / "a.zarr")


def test_a_hundred_gigapixels_pass(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(320_000, 320_000, 3), chunks=(512, 512, 3), dtype="u1")
    with open_image(tmp_path / "a.zarr") as source:
        assert source.frames[0].read(np.s_[-9:, -9:]).shape == (9, 9)


@pytest.mark.parametrize(
    ("shape", "chunks", "cause"),
    [
        ((10**7, 10**7, 1), (512, 512, 1), "too large"),
        ((10**5, 10**5, 1), (10**5, 10**5, 1), "decode whole"),
        ((9, 9, 5000), (9, 9, 9), "5,000 channels"),
    ],
)
def test_limits_apply_on_opening(tmp_path, shape, chunks, cause):
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=chunks, dtype="u1")
    with pytest.raises(SafError, match=cause):
        open_image(tmp_path / "a.zarr", "YXC")
