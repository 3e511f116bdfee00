import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.support.build import MONDAY
from vpp_drivers.messages import BatteryCommand, BatteryReading, Command, Reading, Signal
from vpp_drivers.mqtt.protocol import MalformedError, decode_command, decode_reading, decode_signal, encode

TELEMETRY = {
    "time": "2030-01-07T01:00:00+01:00",
    "grid_kw": 1,
    "pv_kw": 0.5,
    "batteries": [{"soc": 0.4, "battery_kw": -2}],
}
COMMAND = Command(7, 3, MONDAY, (BatteryCommand(-1.0, 2.0, 0.0, 0.0, 0.1, 0.9),), import_limit_kw=9.0)


def test_telemetry_is_read_and_unknown_keys_are_ignored():
    reading = decode_reading(json.dumps(TELEMETRY | {"firmware": "2"}).encode())
    assert reading == Reading(MONDAY, 1, 0.5, (BatteryReading(0.4, -2),))
    assert decode_reading(encode(reading)) == reading


def test_a_command_has_exactly_the_protocols_keys():
    assert json.loads(encode(COMMAND)) == {
        "epoch": 7,
        "seq": 3,
        "expires": "2030-01-07T00:00:00.000Z",
        "grid_target_kw": 0,
        "import_limit_kw": 9,
        "export_limit_kw": None,
        "pv_limit_kw": None,
        "batteries": [{"min_kw": -1, "max_kw": 2, "regulation_kw": 0, "reserve_kw": 0, "min_soc": 0.1, "max_soc": 0.9}],
    }
    assert decode_command(encode(COMMAND)) == COMMAND


@pytest.mark.parametrize(
    "change",
    [
        {"time": "2030-01-07T00:00:00"},
        {"time": 1_893_974_400},
        {"grid_kw": float("nan")},
        {"grid_kw": 10**400},
        {"grid_kw": None},
        {"grid_kw": True},
        {"grid_kw": "1"},
        {"on_grid": "no"},
        {"batteries": []},
        {"batteries": [{"soc": 50, "battery_kw": 0}]},
        {"batteries": [{"soc": 0.5}]},
    ],
)
def test_malformed_telemetry_is_refused(change):
    with pytest.raises(MalformedError):
        decode_reading(json.dumps(TELEMETRY | change).encode())


values = st.recursive(st.none() | st.booleans() | st.floats() | st.integers() | st.text(), st.lists, max_leaves=4)


@given(
    st.binary()
    | st.dictionaries(st.sampled_from(list(TELEMETRY)), values).map(lambda d: json.dumps(TELEMETRY | d).encode())
)
@example(json.dumps(TELEMETRY).encode()).via("a sound reading, which few draws are")
def test_any_payload_is_a_sound_reading_or_is_refused(payload):
    try:
        reading = decode_reading(payload)
    except MalformedError:
        return
    assert abs(reading.grid_kw) < float("inf")
    assert 0 <= reading.batteries[0].soc <= 1


@pytest.mark.parametrize(
    ("epoch", "seq", "now", "obeyed"),
    [(7, 4, -1, True), (7, 2, -1, False), (6, 9, -1, False), (8, 0, -1, True), (1, 1, 0, True)],
)
def test_an_older_command_is_ignored_only_while_a_live_one_is_held(epoch, seq, now, obeyed):
    assert Command(epoch, seq, MONDAY + 99, ()).replaces(COMMAND, MONDAY + now) == obeyed


def test_the_signal_counts_as_zero_after_ten_seconds():
    signal = decode_signal(encode(Signal(MONDAY, -0.5, 1)))
    assert (signal.at(MONDAY + 10).regulation, signal.at(MONDAY + 11).regulation) == (-0.5, 0)
