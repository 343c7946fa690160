import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.storage import DamagedFile, Format, NewerFile, atomic_write, load, save

STATE = Format("state", 2)
RECORD = np.dtype([("on", "u1"), ("ring", "f8", (3,))], align=True)


def test_document_and_arrays_come_back(tmp_path):
    arrays = {"a/b ü": np.ones(2, RECORD), "names": np.array(["x", "°C"]), "one": np.array(3.0)}
    save(tmp_path / "s", STATE, {"seq": 7}, arrays)
    document, back = load(tmp_path / "s", STATE, dict[str, int])
    assert document == {"seq": 7}
    for name, array in arrays.items():
        assert back[name].dtype == array.dtype
        assert back[name].flags.writeable
        np.testing.assert_array_equal(back[name], array)


def test_objects_are_never_pickled(tmp_path):
    with pytest.raises(ValueError, match="pickle"):
        save(tmp_path / "s", STATE, None, {"a": np.array([{}])})
    assert not list(tmp_path.iterdir())


def test_newer_and_foreign_formats_are_refused(tmp_path):
    save(tmp_path / "s", STATE, 1)
    with pytest.raises(NewerFile, match="Upgrade"):
        load(tmp_path / "s", Format("state", 1), int)
    with pytest.raises(DamagedFile, match="not a model file"):
        load(tmp_path / "s", Format("model", 2), int)


@given(st.integers(0, 10_000), st.booleans())
def test_damage_is_noticed_or_harmless(tmp_path_factory, place, cut):
    path = tmp_path_factory.mktemp("damage") / "s"
    save(path, STATE, 1, {"a": np.arange(20.0)})
    content = bytearray(path.read_bytes())
    place %= len(content)
    content[place] ^= 0x55
    path.write_bytes(content[:place] if cut else content)
    try:
        document, arrays = load(path, STATE, int)
    except DamagedFile:
        return
    assert (document, arrays["a"].tolist()) == (1, list(range(20)))


def test_a_failed_write_keeps_the_old_file(tmp_path):
    path = tmp_path / "out"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 3)])
def test_records_come_back_whole_and_their_gaps_are_not_stored(tmp_path, shape):
    inner = np.dtype([("flag", "?"), ("size", "f8", (2,))], align=True)
    dtype = np.dtype([("code", "u1"), ("parts", inner, (2,)), ("count", "i4")], align=True)
    files = []
    for stray in (0, 0xAB):
        records = np.full(dtype.itemsize * int(np.prod(shape)), stray, np.uint8).view(dtype)
        records = records.reshape(shape).T
        records["code"], records["count"] = 7, np.arange(records.size).reshape(records.shape)
        records["parts"]["flag"], records["parts"]["size"] = True, -1.5
        save(tmp_path / "a", STATE, {}, {"records": records})
        _, arrays = load(tmp_path / "a", STATE, dict)
        assert np.array_equal(arrays["records"], records)
        files.append((tmp_path / "a").read_bytes())
    assert files[0] == files[1]
