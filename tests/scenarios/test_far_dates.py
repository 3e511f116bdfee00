"""Times at the ends of the calendar, from the desk, the sites and the API, are refused and change nothing."""

import json

import pytest

from vpp.scenarios.runner import run_scenario
from vpp_drivers.errors import InputError

FAR = ("9999-12-31T23:59:59-05:00", "0001-01-01T00:00:00+14:00")


@pytest.mark.parametrize("time", FAR)
def test_the_api_refuses_an_award_at_a_far_time(files, replies, time):
    files.selling("reserve")
    post = {"at": "2s", "post": "/api/awards", "body": {"market": "reserve", "time": time, "award_kw": 1}}
    with pytest.raises(InputError, match=r"body\.time: Give a time in the years 1970 to 2199"):
        files.run([post], duration="4s")
    assert [reply.status_code for reply in replies] == [422]


def test_messages_with_far_times_are_refused_and_the_running_call_goes_on(files):
    files.selling("reserve")
    reading = {"grid_kw": 0, "pv_kw": 0, "batteries": [{"soc": 0.5, "battery_kw": 0}]}
    messages = [
        *(("market/award", {"market": "reserve", "time": time, "award_kw": 1}) for time in FAR),
        *(("market/call", {"start": time, "end": time}) for time in (*FAR, "2040-06-03T16:00:00Z")),
        *(("site/home-1/telemetry", reading | {"time": time}) for time in FAR),
        (
            "site/home-1/forecast",
            {"time": "3030-06-03T16:00Z", "start": "3030-06-03T16:00Z", "step_s": 60, "pv_kw": [1]},
        ),
    ]

    def send(player):
        if player.offset_s == 4:
            for topic, fields in messages:
                player.desk.connection.publish(f"vpp/{topic}", json.dumps(fields).encode())
        counts = player.service.dispatcher.faults.counts()
        seen[:] = counts["refused_message"], counts["malformed_reading"]
        seen.append([call.level for call in player.service.dispatcher.step.trader.activations.calls])

    seen = []
    script = files.script([{"at": "2s", "call": 0.5}], duration="10s")
    result = run_scenario(files.config, script, in_memory=True, on_sample=send)
    assert seen == [6, 2, [0.5]]
    assert "Traceback" not in "".join(result.log)
