"""Class names in pictures, in scripts that the default font lacks."""

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen

from saf_cli.legend import Legend
from saf_cli.render import text
from saf_cli.render.overlay import overlay
from saf_cli.render.sheets import palette_sheet
from saf_cli.render.text import Key

ASCII = "".join(map(chr, range(32, 127)))


def save_font(path, letters):
    """One in which the letters beyond ASCII are filled squares, and all others are blank."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in ((0, 800), (1000, 800), (1000, 0)):
        pen.lineTo(corner)
    pen.closePath()
    glyphs = {".notdef": TTGlyphPen(None).glyph(), "blank": TTGlyphPen(None).glyph(), "square": pen.glyph()}
    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(letter): "blank" if letter.isascii() else "square" for letter in letters})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    builder.setupHorizontalHeader(ascent=900, descent=-200)
    builder.setupNameTable({"familyName": "Squares", "styleName": "Regular"})
    builder.setupPost()
    builder.save(path)
    return path


@pytest.fixture
def system_fonts(monkeypatch, tmp_path):
    """A damaged font, one of placeholders, and one for Chinese."""
    (tmp_path / "a.ttf").write_text("no font")
    placeholders = save_font(tmp_path / "b.ttf", ASCII + "细胞세포\U000e0fff")
    fonts = [tmp_path / "a.ttf", placeholders, save_font(tmp_path / "c.ttf", ASCII + "细胞")]
    monkeypatch.setattr(text, "_system_fonts", lambda: fonts)
    text._font_with.cache_clear()
    yield
    text._font_with.cache_clear()


def key_of(*names):
    return Key.of(Legend(names=names), np.ones(len(names)))


def test_a_name_that_no_font_has_gives_way_to_the_id(system_fonts):
    assert key_of("细胞", "세포", "пора", "").titles == ["1 细胞", "2", "3 пора", "4"]


def test_a_name_is_drawn_in_a_font_that_has_it(system_fonts):
    white, key = np.full((20, 20, 3), 255, np.uint8), key_of("细胞")
    for picture in (overlay(white, np.ones((20, 20), np.uint8), key), palette_sheet([white], key)):
        inked = (picture == text.INK).all(axis=-1)
        assert np.lib.stride_tricks.sliding_window_view(inked, (8, 22)).all(axis=(2, 3)).any()
