from types import SimpleNamespace

from tests.support.parts import surroundings
from vpp.connectors.webhook import Webhook
from vpp.model.fault import Fault
from vpp.runtime.alarms import Alarms


def sent_as_sites_fall_silent(counts, sites):
    sent = []
    alarms = Alarms(lambda event, alarm: sent.append((event, alarm)))
    for now, count in enumerate(counts):
        alarms.update([Fault("silent_site", f"home-{n}", "<b> is quiet") for n in range(count)], now, sites)
    return sent


def test_one_dead_site_hides_no_later_ones():
    sent = sent_as_sites_fall_silent([1, 1, 2, 3, 3, 14, 14, 1, 2, 0], sites=100)
    assert [(event, alarm.count, alarm.severity, alarm.since) for event, alarm in sent] == [
        ("raised", 1, "warning", 0),
        ("raised", 2, "warning", 0),
        ("raised", 14, "critical", 0),
        ("raised", 2, "warning", 0),
        ("cleared", 2, "warning", 0),
    ]


def test_the_webhooks_text_names_the_fleet_the_count_and_the_sites_with_no_markup(tmp_path):
    (message,) = sent_as_sites_fall_silent([14], sites=20)
    text = Webhook(SimpleNamespace(document=SimpleNamespace(path=tmp_path / "north.yaml")), surroundings())._text(
        *message
    )
    assert text.startswith(
        "Critical: Sites are silent (home-0, home-1, home-2 and 11 more): (b) is quiet [north.yaml on "
    )


def test_an_alarm_that_a_restart_ended_is_cleared_and_one_that_comes_back_keeps_its_time():
    sent = []
    alarms = Alarms(lambda event, alarm: sent.append((event, alarm.kind, alarm.since)))
    alarms.resume({"missed_award": 1, "silent_site": 2}, until=100)
    for now in (10, 70, 100, 110):
        alarms.update([Fault("silent_site", "home", "")] * (now > 60), now, sites=9)
    assert sent == [("raised", "silent_site", 2), ("cleared", "missed_award", 1)]
