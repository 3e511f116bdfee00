"""The pace of publishing, and the confirmation of commands, on a clock that the test moves."""

import asyncio
from itertools import pairwise

import pytest

from vpp.scenarios.loop import FastLoop
from vpp_drivers.messages import BatteryCommand, BatteryReading, Command, Reading
from vpp_drivers.mqtt.confirmations import Confirmations
from vpp_drivers.mqtt.connection import Broker, Connection
from vpp_drivers.mqtt.messenger import Messenger


class PromptWire:
    """A broker that acknowledges each message after `round_trip_s`."""

    window = 20

    def __init__(self, round_trip_s):
        self.round_trip_s, self.sent = round_trip_s, []

    def dial(self, caller):
        async def open_wire():
            self.ended, self._caller = asyncio.get_running_loop().create_future(), caller
            return self

        return open_wire

    def publish(self, message):
        loop = asyncio.get_running_loop()
        self.sent.append((loop.time(), message.topic))
        loop.call_later(self.round_trip_s, self._caller.on_answer, len(self.sent), None)
        return len(self.sent)

    def close(self):
        pass


def send_all(count, round_trip_s, most_per_s=None, signal_every_s=0.5):
    """Returns when each message was sent, and the subjects that were ever overdue."""
    wire, overdue = PromptWire(round_trip_s), set()

    async def run():
        connection = Connection(Broker("", most_per_s=most_per_s), [], print, lambda: None, print, dialler=wire.dial)
        messenger = Messenger(connection, lambda subject: (str(subject), b""))
        connection.start()
        messenger.send(range(count))
        while messenger.undelivered:
            overdue.update(messenger.overdue(10))
            connection.publish("signal", b"")
            await asyncio.sleep(signal_every_s)
            assert asyncio.get_running_loop().time() < 100
        await connection.close()

    with asyncio.Runner(loop_factory=FastLoop) as runner:
        runner.run(run())
    return wire.sent, overdue


def test_no_second_holds_more_messages_than_the_rate_and_a_queue_that_moves_is_not_overdue():
    sent, overdue = send_all(3000, round_trip_s=0.05, most_per_s=100)
    times = [time for time, _ in sent]

    assert min(later - earlier for earlier, later in zip(times, times[100:], strict=False)) > 1
    assert (sum(topic != "signal" for _, topic in sent), overdue) == (3000, set())
    assert times[-1] < 1.1 * 30


def test_a_broker_that_is_slower_than_the_time_out_still_gets_everything():
    sent, _ = send_all(50, round_trip_s=4)
    assert {topic for _, topic in sent} == {"signal", *map(str, range(50))}
    assert sum(topic != "signal" for _, topic in sent) <= 2 * 50


def test_a_signal_that_is_faster_than_the_rate_does_not_keep_the_commands_back():
    sent, _ = send_all(20, round_trip_s=0.05, most_per_s=2, signal_every_s=0.1)
    assert sum(topic != "signal" for _, topic in sent) == 20


def command(seq, expires=1000):
    return Command(7, seq, expires, (BatteryCommand(0, 1, 0, 0, 0, 1),))


def reading(time, seq, epoch=7):
    return Reading(time, 1, 0, (BatteryReading(0.5, 0),), epoch=None if seq is None else epoch, seq=seq)


def judged(first_seq, sent, reported):
    """A site that first reported one number is sent a command, and then reports another every 2 s for a minute."""
    confirmations, again, overdue = Confirmations(), [], []
    confirmations.judge("a", reading(0, first_seq), None, 0)
    confirmations.note_sent("a", sent, 0)
    for time in range(2, 61, 2):
        if confirmations.judge("a", reported(time), sent, time):
            confirmations.note_sent("a", sent, time)
            again.append(time)
        overdue += [time] * ("a" in confirmations.overdue)
    return again, overdue


@pytest.mark.parametrize(
    ("first_seq", "sent", "seq"),
    [(None, command(2), None), (1, command(2), 2), (1, command(2, -1), None), (1, command(2, -1), 2)],
    ids=["it never reports a number", "it reports the command", "it reports none after a release", "or the release"],
)
def test_a_site_is_not_doubted_when(first_seq, sent, seq):
    assert judged(first_seq, sent, lambda time: reading(time, seq)) == ([], [])


@pytest.mark.parametrize(
    ("sent", "seq", "epoch"),
    [(command(2), 1, 7), (command(2), None, 7), (command(2), 2, 6), (command(2), 2, 8), (command(2, -1), 1, 7)],
    ids=["an older command", "none", "an earlier run's", "another service's", "one that was released"],
)
def test_a_command_is_sent_again_ever_less_often_and_is_overdue_after_ten_seconds_at_a_site_with(sent, seq, epoch):
    again, overdue = judged(1, sent, lambda time: reading(time, seq, epoch))
    gaps_s = [later - earlier for earlier, later in pairwise([0, *again])]

    assert overdue == list(range(10, 61, 2))
    assert (gaps_s[0], gaps_s) == (2, sorted(gaps_s))
    assert gaps_s[-1] > 8


def test_a_site_that_stays_a_few_commands_behind_is_not_overdue():
    confirmations = Confirmations()
    for seq in range(3, 60):
        confirmations.judge("a", reading(2 * seq, seq - 3), command(seq - 1), 2 * seq)
        confirmations.note_sent("a", command(seq), 2 * seq)
        assert confirmations.overdue == {}
