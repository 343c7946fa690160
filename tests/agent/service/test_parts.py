import json

from agent.payloads import encode
from agent.service.parts import parts_of


def test_a_cut_frame_keeps_its_reconciliation():
    values = {f"name{k}": {"value": k, "uncertainty": 0.5} for k in range(40)}
    totals = [{"name": name, "total": 1} for name in values]
    book = {"values": values, "chi2": 1.5, "dof": 2, "limit": None, "totals": totals}
    whole = {"seq": 1, "time": "t", "tags": {"a": {}}, "kpi_uncertainty": {"k": 2}}
    payloads = [encode(part) for part in parts_of(encode(whole | {"reconciliation": book}), 400)]
    parts = [json.loads(payload) for payload in payloads]
    books = [part["reconciliation"] for part in parts if "reconciliation" in part]
    assert max(map(len, payloads)) <= 400
    assert {name: each for one in books for name, each in one["values"].items()} == values
    assert [each for one in books for each in one.get("totals", [])] == totals
    assert parts[1]["kpi_uncertainty"] == {"k": 2}
