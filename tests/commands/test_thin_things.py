"""Thin things in saved models and in tiles."""

import numpy as np
import pytest

from tests.commands.running import save
from tests.pictures import overlap, threads


@pytest.mark.parametrize("flags", [("-c", 2, "--features", "lines"), ("--scribbles", "strokes.png")])
def test_a_model_labels_tiles_as_it_does_the_whole(segmented, request, flags):
    image, truth = threads(shape=(80, 1800))
    save("strokes.png", ((1 + truth) * (np.arange(1800) % 150 < 4)).astype(np.uint8))
    segmented("a.png", image, "--save-model", "m.npz", *flags)
    whole = segmented("b.png", image, "--model", "m.npz").labels
    request.getfixturevalue("in_tiles")
    tiled = segmented("c.png", image, "--model", "m.npz")
    assert tiled["tiles"] > 1 and np.mean(tiled.labels == whole) > 0.9999
    assert max(overlap(whole == label, truth) for label in (1, 2)) > 0.85


def test_the_summary_and_a_note_say_that_the_default_took_lines(saf):
    done = saf("segment", save("a.png", threads()[0]), "-c", 2, "--json")
    assert '"features": "lines"' in done.out and "--features lines" in done.err
