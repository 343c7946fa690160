"""Known tables, written in a mix of forms drawn at random, read back as they were."""

from datetime import datetime, timedelta

import numpy as np
import pytest

START = datetime.fromisoformat("2025-03-17T21:00")
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y"]
MARKS = [
    ("Status", "OK", "Bad"),
    ("Quality", 192, 0),
    ("Confidence", 100, 0),
    ("St", "{ok}", "{down}"),
]


class Writer:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.rows, tags = int(random.integers(12, 80)), self.pick([2, 4, 6])
        self.step, self.hours = self.pick([1, 60, 900]), self.pick([0, 0, 1, -5])
        levels = random.uniform(5, 500, tags) if self.pick([0, 1, 1]) else np.full(tags, 50.0)
        self.values = (levels + random.normal(0, 0.3, (self.rows, tags)).cumsum(axis=0)).round(2)
        self.bad = np.zeros(self.values.shape, bool)
        self.separator = self.pick(",;\t")
        self.above = [["Plant report"]] * self.pick([0, 1])
        if self.pick([0, 0, 1]):
            self.above += [[f"Detail {c}" for c in "abcdefghijklmnopqrstu"], ["x", 7] * 10, []]

    def pick(self, among):
        return among[self.random.integers(len(among))]

    def times(self):
        """Give the columns of each row's time, by heading."""
        utc = [START + timedelta(seconds=self.step * n) for n in range(self.rows)]
        local, date = [each + timedelta(hours=self.hours) for each in utc], self.pick(DATES)
        name = self.pick(["Timestamp", "Zeit", "Moment", "Logged"])
        form = self.pick(["text", "apart", "unix", "elapsed"])
        if form == "unix":
            return {"Timestamp": [1742245200 + self.step * n for n in range(self.rows)]}
        zone, columns = f"UTC{self.hours:+03}:00", {}
        place = self.pick(["above", "heading", "column"] if form == "text" else ["above"])
        if place == "above":
            self.above.append([f"Time zone: {zone}"])
        elif place == "heading":
            name += f" ({zone})"
        else:
            columns["UTC offset (min)"] = [60 * self.hours] * self.rows
        if form == "elapsed":
            self.above.append(["Start time", f"{local[0]:{date} %T}"])
            return {"Elapsed time (s)": [self.step * n for n in range(self.rows)]}
        if form == "apart":
            return {"Day": [f"{t:{date}}" for t in local], "Clock": [f"{t:%T}" for t in local]}
        if self.pick([0, 0, 1]):
            columns["Window"] = [f"{local[0]:{date}} 01:00:00"] * self.rows
        return columns | {name: [f"{t:{date} %T}" for t in local]}

    def wide(self, times):
        tags = range(self.values.shape[1])
        body = [[*row, *values] for *row, values in zip(*times.values(), self.values, strict=True)]
        if len(tags) == 2 or self.pick([0, 1]):
            return [[*times, *(f"FT{n}" for n in tags)]], body, [f"FT{n}" for n in tags]
        upper, lower = [f"Line {n // 2}" for n in tags], [("flow", "temp")[n % 2] for n in tags]
        names = [f"{a}/{b}" for a, b in zip(upper, lower, strict=True)]
        return [[""] * len(times) + upper, [*times, *lower]], body, names

    def long(self, times):
        tags = range(self.values.shape[1])
        keys = self.pick(
            [
                {self.pick(["Tag", "Ref", "Messort"]): [f"FT{n}" for n in tags]},
                {self.pick(["TagId", "Src"]): [300 + 7 * n for n in tags]},
                {"Place": [f"L{n // 2}" for n in tags], "What": ["ft"[n % 2] for n in tags]},
            ]
        )
        if len(tags) == 2:
            keys.pop("Place", None)
        names = ["/".join(map(str, each)) for each in zip(*keys.values(), strict=True)]
        extra = {"Logger": "4XQ0021"} if self.pick([0, 0, 1]) else {}
        heading, *words = self.pick([(None,), *MARKS])
        if heading:
            self.bad = self.random.random(self.values.shape) < 0.05
        cells = [(row, tag) for row in range(self.rows) for tag in tags]
        order = self.pick(["time", "tag", "newest"])
        cells = sorted(cells, key=lambda cell: cell[order == "tag"], reverse=order == "newest")
        body = [
            [
                *(each[row] for each in times.values()),
                *(each[tag] for each in keys.values()),
                *extra.values(),
                0.0 if self.bad[row, tag] else self.values[row, tag],
                *words[int(self.bad[row, tag]) :][:1],
            ]
            for row, tag in cells
        ]
        header = [*times, *keys, *extra, self.pick(["Value", "Zahl"]), *filter(None, [heading])]
        return [header], body, names

    def write(self):
        header, body, names = self.pick([self.wide, self.long, self.long])(self.times())
        if self.pick([0, 0, 1]):
            header = [["", *row] for row in header[:-1]] + [["Satz", *header[-1]]]
            body = [[n + 1, *row] for n, row in enumerate(body)]
        mark = "," if self.separator == ";" else "."
        rows = [
            [
                f"{cell:.2f}".replace(".", mark) if isinstance(cell, float) else str(cell)
                for cell in row
            ]
            for row in [*self.above, *header, *body]
        ]
        text = "".join(self.separator.join(row) + "\r\n" for row in rows)
        return text.encode(self.pick(["utf-8", "utf-8-sig", "utf-16"])), names


@pytest.mark.parametrize("seed", range(60))
def test_a_known_table_reads_back(read, seed):
    writer = Writer(seed)
    content, names = writer.write()
    found = read(content)
    assert sorted(found.tags) == sorted(names)
    assert found.time.tolist() == [1742245200 + writer.step * n for n in range(writer.rows)]
    columns = [found.tags.index(name) for name in names]
    bad = np.array([[letter != "G" for letter in found.quality[each]] for each in columns]).T
    np.testing.assert_array_equal(bad, writer.bad)
    np.testing.assert_array_equal(found.values[:, columns][~bad], writer.values[~bad])
