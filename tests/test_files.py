"""Other people's text stays text in a spreadsheet."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ibau_lightning.files import escape_cell, unescape_cell


@given(st.text("a1=+-@'\" ;\t\r\n", max_size=8))
def test_no_cell_begins_a_formula_and_the_text_comes_back(text):
    escaped = escape_cell(text)
    assert not any(re.match(r'[\s"]*[-=+@]', cell) for cell in re.split("[;\t\r\n]", escaped))
    assert unescape_cell(escaped) == text


@pytest.mark.parametrize("value", ["cat/1-2.png", "'tis", "", -1.5, None])
def test_ordinary_values_are_left_alone(value):
    assert escape_cell(value) == value
