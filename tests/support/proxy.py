"""Stands between a client and a server on loopback, and delays, drops, cuts and refuses as a test says."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from tests.support.servers import free_port

CONNECT, PUBLISH, PUBACK = 1, 3, 4
NOT_AUTHORIZED = 0x87


class Packet(NamedTuple):
    """An MQTT packet as it is on the wire."""

    head: bytes
    body: bytes

    @property
    def kind(self):
        return self.head[0] >> 4

    @property
    def qos(self):
        return self.head[0] >> 1 & 3

    @property
    def topic(self):
        return self.body[2 : 2 + int.from_bytes(self.body[:2])].decode() if self.kind == PUBLISH else ""

    @property
    def json(self):
        """The payload, if that is a JSON object."""
        return self.body[self.body.index(b'{"', 2 + len(self.topic) + 2 * self.qos) :]

    def acknowledgement(self, *reason):
        start = 2 + len(self.topic)
        return bytes([PUBACK << 4, 2 + len(reason)]) + self.body[start : start + 2] + bytes(reason)


@dataclass(eq=False)
class Passage:
    """One connection through a proxy."""

    to_client: asyncio.StreamWriter
    to_server: asyncio.StreamWriter
    hello: bytes = b""  # the first that the client sent
    cut: bool = False

    @property
    def speaks_5(self):
        return b"MQTT\x05" in self.hello[:12]

    def end(self, tell_server=True):
        """The client can still read all that was passed on to it."""
        self.cut = True
        with suppress(OSError):
            self.to_client.write_eof()
        if tell_server:
            self.to_server.close()


class Proxy:
    """`upward` and `downward` are given each piece with its passage, and return whether to pass it on."""

    def __init__(self, port):
        self.port, self._server_port = free_port(), port
        self.passages = set()
        self.delay_s = 0.0  # of each piece that goes to the server
        self.refuses: Callable[[bytes], bool] = lambda _hello: False
        self.upward = self.downward = lambda _piece, _passage: True
        self._tasks = set()

    async def __aenter__(self):
        self._listener = await asyncio.start_server(self._accept, "127.0.0.1", self.port, backlog=1024)
        return self

    async def __aexit__(self, *_):
        self._listener.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def cut(self, chosen=lambda _passage: True):
        for passage in filter(chosen, self.passages):
            passage.end()

    async def read(self, reader):
        """Returns the next piece, and its bytes."""
        if not (data := await reader.read(65_536)):
            raise EOFError
        return data, data

    async def _accept(self, from_client, to_client):
        self._tasks.add(task := asyncio.current_task())
        with suppress(OSError, EOFError, asyncio.CancelledError):
            first = await self.read(from_client)
            if not self.refuses(first[1]):
                await self._join(first, from_client, to_client)
        to_client.close()
        self._tasks.discard(task)

    async def _join(self, first, from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._server_port)
        self.passages.add(passage := Passage(to_client, to_server, hello=first[1]))
        waiting = asyncio.Queue()
        carriers = [self._carry_down(from_server, passage), self._carry_up(waiting, passage)]
        carriers = list(map(asyncio.create_task, carriers))
        try:
            piece, data = first
            while True:
                if not passage.cut and self.upward(piece, passage):
                    waiting.put_nowait((asyncio.get_running_loop().time() + self.delay_s, data))
                piece, data = await self.read(from_client)
        except EOFError:
            await waiting.join()
            if passage.cut:  # a server that was not told holds on to its end
                await carriers[0]
        finally:
            self.passages.discard(passage)
            to_server.close()
            for carrier in carriers:
                carrier.cancel()

    async def _carry_up(self, waiting, passage):
        while True:
            due, data = await waiting.get()
            await asyncio.sleep(due - asyncio.get_running_loop().time())
            if not passage.to_server.is_closing():
                passage.to_server.write(data)
            waiting.task_done()

    async def _carry_down(self, from_server, passage):
        with suppress(OSError, EOFError):
            while True:
                piece, data = await self.read(from_server)
                if not (passage.cut or passage.to_client.is_closing()) and self.downward(piece, passage):
                    passage.to_client.write(data)
        passage.end()


class MqttProxy(Proxy):
    """Its pieces are packets."""

    @property
    def url(self):
        return f"mqtt://127.0.0.1:{self.port}"

    async def read(self, reader):
        head = await reader.readexactly(2)
        while head[-1] & 128:
            head += await reader.readexactly(1)
        body = await reader.readexactly(sum((byte & 127) << 7 * place for place, byte in enumerate(head[1:])))
        return Packet(head, body), head + body
