from agent.alarms.book import AlarmBook
from agent.alarms.history import History
from agent.alarms.settings import AlarmSettings
from tests.support.verdicts import finding, results


def events(count):
    findings = [finding("raised", 0, f"t{number}") for number in range(count)]
    return AlarmBook(AlarmSettings(flood_count=0)).take("boiler", results(findings=findings))


def test_it_keeps_the_newest_events_within_its_size(tmp_path):
    history, written = History(tmp_path, megabytes=0.02), events(500)
    history.append(written[:400])
    for event in written[400:]:
        history.append([event])
        assert 9_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 20_000
    kept = list(History(tmp_path).read())
    assert len(kept) > 20 and kept == written[-len(kept) :]


def test_a_torn_line_costs_only_itself(tmp_path):
    history, written = History(tmp_path), events(3)
    history.append(written[:2])
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-20] + b"\xff\0")
    history.append(written[2:])
    assert list(history.read()) == [written[0], written[2]]
