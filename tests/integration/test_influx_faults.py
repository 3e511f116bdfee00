"""What an operator sees of InfluxDB's refusals, and how a reload mends a login."""

import time

from tests.support.api import Api
from tests.support.build import write_config
from tests.support.influx_stand_in import STORED, stand_in
from tests.support.live import SharedClock, daemon
from tests.support.servers import wait_for

REFUSED = 'vpp_lost_points_total{cause="refused"}'


def test_the_alarm_lasts_until_a_new_token_is_taken_and_a_refused_point_is_counted(broker, tmp_path):
    too_old = []

    def answer(write):
        if write.headers["Authorization"] != "Token new":
            return 429, "", ("Retry-After", "300")
        if too_old:
            return 422, {"message": f"partial write: points beyond retention policy dropped={too_old.pop()}"}
        return STORED

    def steps():
        return api.metric("vpp_control_cycle_seconds_count")

    (token := tmp_path / "token").write_text("old\n")
    clock = SharedClock(tmp_path, time.time())
    with stand_in(answer) as server, Api(open=True) as api:
        influxdb = {"url": server.url, "bucket": "vpp", "org": "fleet", "token_file": "token"}
        keys = {"mqtt": {"url": broker.url}, "api": api.keys, "control": {"period": "0.2s"}}
        with daemon(write_config(tmp_path, influxdb=influxdb, **keys), clock):
            wait_for(lambda: api.answers() and "failing_store" in api.alarms)
            clock.jump_to(clock() + 100)
            later = steps() + 3
            wait_for(lambda: steps() >= later)
            assert ("429" in api.alarms["failing_store"]["detail"], len(server.writes)) == (True, 1)

            token.write_text("new\n")
            api.act("actions/reload")
            wait_for(lambda: "failing_store" not in api.alarms)
            assert server.stored[0] == server.writes[0].lines[0]
            assert (api.metric(REFUSED), "lost_points" in api.alarms) == (0, False)

            too_old.append(1)
            assert "1 point is lost" in wait_for(lambda: api.alarms.get("lost_points"))["detail"]
            assert api.metric(REFUSED) == 1
            wait_for(lambda: any(b"lost_points=1.0" in line for line in server.stored))

            write_config(tmp_path, influxdb=influxdb | {"bucket": "other"}, **keys)
            assert "influxdb.bucket" in api.post("/api/actions/reload", json={}).text
