import json
import os

import numpy as np
from pytest import approx

from tests.control.test_controller import state
from tests.support.build import MONDAY, settings
from tests.support.live import until
from vpp.faults import FaultLog
from vpp.series.slots import Slots, stamp
from vpp.service.forecasting import Forecasting
from vpp.service.surroundings import Surroundings
from vpp.storage.state import StateStore
from vpp_drivers.mqtt.connection import Connection
from vpp_drivers.network import TCP

SLOTS = Slots(MONDAY, 3600, 3)


class Records(list):
    record = list.extend

    def later(self, write):
        write()


def forecasting(folder, **keys):
    configured, faults, records = settings(folder, **keys), FaultLog(), Records()
    surroundings = Surroundings(lambda: MONDAY, faults, StateStore(folder), records, None, TCP, None)
    return Forecasting(configured, surroundings), configured, faults, records


def test_a_file_is_used_while_it_is_fresh_and_a_bad_one_does_not_replace_it(tmp_path):
    service, _, faults, _ = forecasting(tmp_path, forecast={"file": "f.csv", "fresh_for": "1h"})

    def load_kw(text, seconds=0):
        if text:
            (tmp_path / "f.csv").write_text(text)
            os.utime(tmp_path / "f.csv", (MONDAY, MONDAY))
        return service.as_of(state(seconds))(SLOTS).load_kw[0].tolist()

    assert load_kw(f"time,site,load_kw,pv_kw\n{stamp(MONDAY + 3600)},home,7,0\n") == [1, 7, 1]
    assert (load_kw("time,site\nsoon"), faults.counts()["refused_message"]) == ([1, 7, 1], 1)
    assert load_kw(None, seconds=3601) == [1, 1, 1]


async def test_a_forecast_by_mqtt_replaces_the_sites_own_and_a_malformed_one_is_refused(tmp_path, broker):
    service, configured, faults, _ = forecasting(tmp_path, mqtt={"url": broker.url})
    sender = Connection(configured.broker, ["nothing"], print, lambda: None, print)
    message = {"time": stamp(MONDAY), "start": stamp(MONDAY), "step_s": 3600, "pv_kw": [2, None, 3]}
    sender.start()
    service.inbox.start()

    def sent(changes, condition):
        sender.publish("vpp/site/home/forecast", json.dumps(message | changes).encode())
        return condition()

    await until(lambda: sent({}, lambda: service.inbox.latest().messages))
    await until(lambda: sent({"pv_kw": ["9"]}, lambda: faults.counts()["refused_message"]))
    made = service.as_of(state(0))(SLOTS)
    assert (made.load_kw[0].tolist(), made.pv_kw[0].tolist()) == ([1, 1, 1], [2, 0, 3])
    await sender.close()
    await service.inbox.close()


def test_live_errors_are_recorded(tmp_path):
    service, _, _, records = forecasting(tmp_path)
    for quarter in range(98):
        now = state(900 * quarter, grid_kw=[1 if quarter < 96 else 3])
        if quarter == 96:
            service.as_of(now)(Slots(now.time, 900, 4))
        service.observe(now, np.zeros(1, dtype=bool))
    (point,) = records
    assert (point.measurement, point.tags, point.time) == ("forecast_error", {"lead": "0h"}, MONDAY + 86_400)
    assert (point.fields["load_kw"], point.fields["bias_kw"]) == approx((2, -2))
