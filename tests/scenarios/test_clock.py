"""The fast clock stands still until all that was sent has arrived, and then jumps."""

import asyncio
import selectors
import socket
import sys

import pytest

from vpp.scenarios import traffic
from vpp.scenarios.loop import FastLoop

ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="only Linux says what a socket has yet to deliver")


def run(work):
    with asyncio.Runner(loop_factory=FastLoop) as runner:
        return runner.run(work())


def test_timers_fire_by_their_times_and_equal_ones_as_they_were_set():
    async def work():
        loop, fired = asyncio.get_running_loop(), []
        for name, delay_s in enumerate([86_400, 60, 60, 60, 0.5, 60, 60]):
            loop.call_later(delay_s, lambda name=name: fired.append((loop.time(), name)))
        await asyncio.sleep(86_401)
        return fired

    assert run(work) == [(0.5, 4), (60, 1), (60, 2), (60, 3), (60, 5), (60, 6), (86_400, 0)]


def test_a_wait_that_nothing_can_end_is_an_error_and_not_a_hang():
    with pytest.raises(RuntimeError, match="can never happen"):
        run(asyncio.Event().wait)


@ON_LINUX
@pytest.mark.parametrize("size", [1, 20_000_000], ids=["one byte", "more than the buffers hold"])
def test_a_message_takes_no_time_whatever_its_size(size):
    async def echo(reader, writer):
        writer.write(await reader.readexactly(size))
        await writer.drain()
        writer.close()

    async def work():
        async with await asyncio.start_server(echo, "127.0.0.1", 0) as server, asyncio.timeout(1):
            reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
            writer.write(bytes(size))
            echoed = await reader.read()
            writer.close()
        return len(echoed), asyncio.get_running_loop().time()

    assert run(work) == (size, 0)


@ON_LINUX
def test_a_message_that_the_kernel_holds_back_is_not_taken_for_silence(monkeypatch):
    """A corked socket keeps a short message for a fifth of a second, as a starved kernel might."""
    monkeypatch.setattr(traffic, "_PATIENCE_S", 60)
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        socket.create_connection(listener.getsockname()) as sender,
        listener.accept()[0] as receiver,
        traffic.Traffic() as selector,
    ):
        for end in (sender, receiver):
            selector.register(end, selectors.EVENT_READ)
        for message in (b"first", b"second"):
            assert selector.arrivals() == []
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
            sender.send(message)
            assert [key.fileobj for key, _ in selector.arrivals()] == [receiver]
            assert receiver.recv(100) == message
