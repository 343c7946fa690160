"""Files as their users saved them, read with no options."""

import numpy as np
import pytest


@pytest.mark.parametrize(
    ("name", "shape", "start", "end", "bad"),
    [
        ("wincc_long.csv", (439, 47), "2025-11-10T00:00:57", "2025-11-11T12:42:57", 908),
        ("pi_french_locale.csv", (46416, 1), "2013-06-06T00:04:00", "2013-11-30T09:21:00", 0),
        ("skyspark_fuel_level.csv", (5917, 1), "2021-03-01T07:45:00", "2021-05-01T07:15:00", 0),
        ("skab_semicolons.csv", (9405, 8), "2020-02-08T13:30:47", "2020-02-08T16:16:47", 0),
        (
            "wastewater_bad_strings.txt",
            (8640, 48),
            "2013-01-01T00:05:00",
            "2013-01-31T00:00:00",
            156_934,
        ),
    ],
)
def test_exports(read, public_data, name, shape, start, end, bad):
    found = read(public_data / "exports" / name)
    assert (found.values.shape, found.times[0], found.times[-1]) == (shape, start, end)
    assert "".join(found.quality).count("G") == found.values.size - bad


def test_an_unsorted_export_equals_its_tidy_copy(read, public_data):
    export = read(public_data / "exports" / "boiler_unsorted_us_dates.csv")
    tidy = read(public_data / "plants" / "drum_boiler_225mw.csv")
    assert (export.tags, export.times) == (tidy.tags, tidy.times)
    np.testing.assert_allclose(export.values, tidy.values, rtol=1e-8)
