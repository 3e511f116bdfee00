"""An independent client reads a home at 63 % whose 4.5 kW load takes 3 kW from the battery and 1.5 kW from the grid."""

import re
import subprocess

import pytest
from pytest import approx

from tests.conftest import program

# A reading is (unit, address, mbpoll's type, the address of its scale factor), and -B is the high word first.
INT, LONG, FLOAT = "4", "4:int -B", "4:float -B"
DER = [((1, 40348, INT, 40352), 63), ((1, 40080, INT, 40186), 3000), ((200, 40087, INT, 40091), 1500)]
READINGS = {
    "sunspec-124": [
        ((1, 40351, INT, 40365), 63),
        ((1, 40334, INT, 40257), 3000),
        ((1, 40314, INT, 40257), 0),
        ((200, 40087, INT, 40091), 1500),
    ],
    "sunspec-124-float": [((1, 40361, INT, 40375), 63), ((1, 40344, INT, 40267), 3000), ((200, 40097, FLOAT), 1500)],
    "sunspec-704": DER,
    "sunspec-704-percent": DER,
    "sunspec-704-backwards": DER,
    "sma": [((3, 30845, LONG), 63), ((3, 31395, LONG), 3000), ((3, 31393, LONG), 0), ((3, 30865, LONG), 1500)],
    "solaredge": [((1, 0xE184, "4:float"), 63), ((1, 0xE174, "4:float"), -3000), ((1, 40206, INT, 40210), -1500)],
    "sungrow": [
        ((1, 13022, "3"), 630),
        ((1, 5213, "3:int"), 3000),
        ((1, 13021, "3"), 3000),
        ((1, 13000, "3"), 0x4),
        ((1, 13009, "3:int"), -1500),
    ],
    "huawei": [((1, 37760, INT), 630), ((1, 37765, LONG), -3000), ((1, 37113, LONG), -1500)],
    "victron": [((100, 843, INT), 63), ((100, 842, "3"), -3000), *(((100, 820 + n, INT), 500) for n in range(3))],
    "kostal": [((71, 514, INT), 63), ((71, 210, "4:float"), 63), ((71, 582, INT), 3000), ((71, 252, "4:float"), 1500)],
}


def mbpoll(port, unit, address, kind, scale_address=None):
    options = f"-m tcp -p {port} -a {unit} -0 -1 -r {address} -t {kind} 127.0.0.1".split()
    output = subprocess.run([program("mbpoll", "mbpoll"), *options], capture_output=True, text=True, check=True).stdout
    plain, signed = re.search(rf"\[{address}\]:\s+(\S+)(?: \((-\d+)\))?", output).groups()
    return float(signed or plain) * (10 ** mbpoll(port, unit, scale_address, INT) if scale_address else 1)


@pytest.mark.parametrize("family", READINGS)
def test_mbpoll_reads_the_state_of_charge_the_battery_and_the_meter(start, family):
    bench, _ = start(family, soc=0.63, max_kw=3, load_kw=4.5)
    points, expected = zip(*READINGS[family], strict=True)
    assert [mbpoll(bench.address.port, *point) for point in points] == approx(expected)
