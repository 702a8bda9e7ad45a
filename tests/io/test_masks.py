import numpy as np
import pytest
import tifffile
from PIL import Image

from saf_cli.errors import SafError
from saf_cli.io.read import open_image, open_mask
from tests.io.samples import noise

KEEP = noise((5, 40, 60)) > 100


def open_stack(folder, axes, frame=None):
    np.save(folder / "image.npy", noise((5, 40, 60)))
    return open_image(folder / "image.npy", axes, frame)


@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
def test_one_flat_mask_serves_all_slices_and_frames(tmp_path, axes):
    opaque = KEEP[1]
    Image.fromarray(np.dstack([KEEP[0], opaque]).astype("u1")).save(tmp_path / "mask.png")
    with open_stack(tmp_path, axes) as source:
        masks = [mask.read() for mask in open_mask(tmp_path / "mask.png", source)]
    assert np.array_equal(np.squeeze(masks), [KEEP[0] & opaque] * 5)


@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
@pytest.mark.parametrize("name", ["mask.npy", "mask.tif", "time.tif"])
def test_a_stack_of_masks_matches_slices_or_frames(tmp_path, axes, name):
    np.save(tmp_path / "mask.npy", KEEP)
    tifffile.imwrite(tmp_path / "mask.tif", KEEP)
    tifffile.imwrite(tmp_path / "time.tif", KEEP.astype("u1"), metadata={"axes": "TYX"})
    box = np.s_[:, 3:9, 5:][-len(axes.lstrip("T")) :]
    with open_stack(tmp_path, axes) as source:
        masks = [mask.read(box) for mask in open_mask(tmp_path / name, source)]
    assert np.array_equal(np.squeeze(masks), KEEP[:, 3:9, 5:])


def test_a_picked_frame_takes_its_own_mask(tmp_path):
    np.save(tmp_path / "mask.npy", KEEP)
    with open_stack(tmp_path, "TYX", frame=3) as source:
        assert np.array_equal(open_mask(tmp_path / "mask.npy", source)[0].read(), KEEP[2])


def test_another_size_gives_both_sizes(tmp_path):
    np.save(tmp_path / "mask.npy", KEEP[0, :30])
    with open_stack(tmp_path, "TYX") as source, pytest.raises(SafError, match=r"mask\.npy.*30 × 60.*40 × 60"):
        open_mask(tmp_path / "mask.npy", source)
