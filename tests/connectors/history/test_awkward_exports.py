"""Small invented files in the forms of real exports, read with no options."""

import json
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent / "exports"
EXPECTED = json.loads((FOLDER / "expected.json").read_text("utf-8"))


@pytest.mark.parametrize("name", EXPECTED)
def test_each_is_read_rightly(read, name):
    found, expected = read(FOLDER / name), EXPECTED[name]

    def place(part, time):
        column = next(n for n, tag in enumerate(found.tags) if part in tag)
        return found.times.index(time.removesuffix("Z")), column

    span = [f"{found.times[each]}Z" for each in (0, -1)]
    assert (len(found.tags), span) == (expected["tags"], [expected["first"], expected["last"]])
    *probe, value = expected["probe"]
    assert found.values[place(*probe)] == value
    marked = {
        (row, column)
        for column, letters in enumerate(found.quality)
        for row, letter in enumerate(letters)
        if letter in "BU" and found.rows[row][column] is not None
    }
    assert marked == {place(*each) for each in expected.get("bad", [])}
    assert "repeated" not in found.skipped
