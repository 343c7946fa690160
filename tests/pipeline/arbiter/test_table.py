from itertools import product

from pipeline.arbiter.lifecycle import first_row_for
from pipeline.arbiter.records import Cause, State
from pipeline.arbiter.table import TABLE, Fact

EVERY_FACT = sum(Fact)
SOME_FACTS = {0, EVERY_FACT, *map(int, Fact), *(int(row.needs) for row in TABLE)}


def after(state, cause, facts):
    then = TABLE[first_row_for(int(state), int(cause), int(facts))].then
    return state if then is None else then


def test_every_row_can_be_reached():
    cases = product(map(int, State), map(int, Cause), SOME_FACTS)
    assert {first_row_for(*case) for case in cases} == set(range(len(TABLE)))


def test_a_person_can_end_any_verdict():
    assert {after(s, Cause.PARDONED, f) for s, f in product(State, SOME_FACTS)} == {State.TRUSTED}


def test_only_its_return_or_a_person_ends_a_proven_fault():
    others = {facts & ~(Fact.RECOVERED | Fact.FADED) for facts in SOME_FACTS}
    for cause, facts in product(set(Cause) - {Cause.PARDONED}, others):
        assert after(State.FAULTY, cause, facts) in (State.FAULTY, State.FROZEN)


def test_no_sensor_is_singled_out_while_the_process_explains_as_much():
    for state in set(State) - {State.FAULTY}:
        assert after(state, Cause.SENSOR, Fact.CLEAR | Fact.RIVALLED) == State.CONTESTED


def test_a_tag_that_would_explain_as_much_as_the_lead_is_never_trusted():
    for state in set(State) - {State.CONTESTED, State.ACCUSED, State.FAULTY}:
        assert after(state, Cause.SHARED, 0) == State.WARNED
        assert after(state, Cause.SHARED, Fact.LEAD_TIED) == State.IMPLICATED


def test_every_change_of_state_has_a_reason():
    assert all(row.reason for row in TABLE if row.then is not None)
