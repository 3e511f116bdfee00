"""No blocking job waits for another."""

import asyncio
import socket
import threading

from tests.support.servers import PATIENCE_S
from vpp_drivers.threads import give_each_job_a_thread


async def test_a_job_runs_while_hundreds_of_others_hang():
    give_each_job_a_thread()
    answered = threading.Event()
    hanging = [asyncio.create_task(asyncio.to_thread(answered.wait, PATIENCE_S)) for _ in range(200)]
    await asyncio.sleep(0)
    await asyncio.to_thread(answered.set)
    assert all(await asyncio.gather(*hanging))


async def test_tries_at_a_name_that_is_slow_to_look_up_share_one_thread_and_its_answer(monkeypatch):
    give_each_job_a_thread()
    answered, asked = threading.Event(), []
    monkeypatch.setattr(socket, "getaddrinfo", lambda host, *_: [asked.append(host), answered.wait(PATIENCE_S)])
    tries = [asyncio.create_task(asyncio.get_running_loop().getaddrinfo("home.example", 502)) for _ in range(5)]
    await asyncio.sleep(0)
    for given_up in tries[:-1]:
        given_up.cancel()
    await asyncio.sleep(0)
    answered.set()
    assert (await tries[-1], asked) == ([None, True], ["home.example"])
