from types import SimpleNamespace

import numpy as np
import pytest

from connectors.history.options import ReadOptions
from connectors.history.reader import read_history


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read a file, or text or bytes as a file, whole."""
    scratch = tmp_path_factory.mktemp("history") / "export.csv"

    def read(content, **options):
        path = content
        if isinstance(content, str | bytes):
            path = scratch
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        with read_history(path, ReadOptions(**options)) as history:
            time, values, quality = map(np.concatenate, zip(*history.blocks(), strict=True))
        assert len(time) == history.rows
        moments = np.round(time * 1000).astype("datetime64[ms]")
        return SimpleNamespace(
            tags=history.tags,
            units=history.units,
            descriptions=history.descriptions,
            time=time,
            times=[str(each).removesuffix(".000") for each in moments],
            values=values,
            rows=[[None if np.isnan(each) else each for each in row] for row in values.tolist()],
            quality=["".join("GUHBO"[each] for each in column) for column in quality.T],
            understood="\n".join(history.account.understood),
            skipped="\n".join(history.account.skipped),
        )

    return read
