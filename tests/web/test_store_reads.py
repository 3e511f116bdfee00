import asyncio
import threading
from types import SimpleNamespace

import httpx

from tests.support.live import until
from vpp.config.api import Api
from vpp.storage import operations
from vpp.web.reading import MOST_STORE_READS
from vpp.web.server import build_app


async def test_a_flood_of_requests_reads_the_store_on_only_a_few_threads_at_once(monkeypatch):
    def slow_page(*_):
        reading.append(None)
        crowds.append(len(reading))
        answer.wait()
        reading.pop()
        return 0, []

    reading, crowds, answer = [], [], threading.Event()
    monkeypatch.setattr(operations, "actions", slow_page)
    app = build_app(SimpleNamespace(settings=SimpleNamespace(api=Api("127.0.0.1", 80)), store=None))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://127.0.0.1") as client:
        replies = asyncio.gather(*(client.get("/api/actions") for _ in range(20)))
        try:
            await until(lambda: len(reading) >= MOST_STORE_READS)
            await asyncio.to_thread(int)  # any further read that was let through has had its thread by now
        finally:
            answer.set()
        assert {reply.status_code for reply in await replies} == {200}
    assert max(crowds) == MOST_STORE_READS
