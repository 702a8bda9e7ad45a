from pathlib import Path

import pytest

from saf_cli.errors import SafError
from saf_cli.io.listing import in_numeric_order


def ordered(names):
    return [path.stem for path in in_numeric_order(sorted(Path(f"{name}.tif") for name in names.split()))]


@pytest.mark.parametrize(
    "names",
    [
        "z0.0um z0.5um z1.0um z1.5um",
        "z9.5 z9.75 z10 z10.25",
        "z0.25 z0.5",
        "z0,5 z1,0 z1,5",
        "z0.00 z0.33 z0.67 z1.00",
        "z-2 z-1 z0 z+1",
        "z-1.0 z-0.5 z0.0 z0.5",
        "z_-30 z_-20 z_-10",
        "-3 -2 -1",
        "slice-9 slice-10 slice-11",
        "z-0.5 z-1.0 z-1.5",
        "s1.9 s1.10 s1.11",
        "1.2.840.9 1.2.840.10",
        "2024-01-09 2024-01-10 2024-01-11",
        "t0.51_z1 t1.02_z2 t1.77_z3",
    ],
)
def test_slices_are_in_the_order_of_their_numbers(names):
    assert ordered(names) == names.split()


@pytest.mark.parametrize("names", ["z0.5 z1.0 z2.0", "z0.1 z0.2 z0.4", "z-2 z-1 z1", "z0.00 z0.33 z1.00"])
def test_a_missing_depth_is_an_error(names):
    with pytest.raises(SafError, match="missing"):
        ordered(names)
