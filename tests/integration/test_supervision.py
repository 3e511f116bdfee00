"""The daemon as a process: under a stand-in for systemd, signalled while it starts, and beside a locked store."""

import asyncio
import os
import signal
import sqlite3
from contextlib import closing, contextmanager, suppress

import psutil

from tests.support.api import Api
from tests.support.build import write_config
from tests.support.live import daemon, until
from tests.support.notify import NotifySocket
from tests.support.servers import PATIENCE_S, free_port


@contextmanager
def still_starting(config):
    """Gives a daemon that waits in the reading of its configuration, and the function that lets it go on."""
    plain = config.rename(config.with_name("plain.yaml"))
    os.mkfifo(config)
    with daemon(config) as service, config.open("w") as pipe:

        def go_on():
            with suppress(BrokenPipeError), pipe:
                pipe.write(plain.replace(config).read_text())

        yield service, go_on


async def test_a_reload_during_the_start_is_done_once_it_runs_and_systemd_hears_each_state(tmp_path, monkeypatch):
    config = write_config(tmp_path, mqtt={"url": f"mqtt://127.0.0.1:{free_port()}"})
    with NotifySocket() as manager:
        for name, value in manager.environment.items():
            monkeypatch.setenv(name, value)
        with still_starting(config) as (service, go_on):
            service.process.send_signal(signal.SIGHUP)
            assert manager.heard == []
            go_on()
            await until(lambda: len(manager.states) == 3 and "WATCHDOG=1" in manager.heard)
            assert "Reloaded" in service.log
            children = psutil.Process(service.process.pid).children()
            assert {"NOTIFY_SOCKET" in child.environ() for child in children} == {False}
            assert await service.stop() == 0
        assert manager.states == ["READY=1", "RELOADING=1", "READY=1", "STOPPING=1"]


def test_sigusr1_during_the_start_just_ends_it(tmp_path):
    with still_starting(write_config(tmp_path)) as (service, go_on):
        service.process.send_signal(signal.SIGUSR1)
        go_on()
        assert (service.process.wait(PATIENCE_S), service.log) == (0, "")


async def test_under_another_programs_lock_a_reload_is_taken_the_log_is_read_and_a_stop_is_clean(tmp_path):
    with closing(Api()) as api:
        config = write_config(tmp_path, mqtt={"url": f"mqtt://127.0.0.1:{free_port()}"}, api=api.keys)
        with daemon(config) as service:
            await until(api.answers)
            assert (await asyncio.to_thread(api.act, "actions/pause"))["stored"]
            with closing(sqlite3.connect(tmp_path / "state" / "vpp.sqlite", timeout=PATIENCE_S)) as other:
                other.execute("BEGIN IMMEDIATE")
                service.process.send_signal(signal.SIGHUP)
                await until(lambda: "Reloaded" in service.log)
                assert [action["kind"] for action in api.read("actions")["items"]] == ["pause"]
                assert await service.stop() == 0
