"""Runs one life of the service, from its start until it stops or is killed, beside the simulators on one loop."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from contextvars import ContextVar, copy_context
from dataclasses import replace
from typing import Any, TypeVar

import httpx

from vpp.config.settings import Settings
from vpp.runtime.faults import FaultLog
from vpp.runtime.surroundings import Surroundings
from vpp.scenarios.inline import InlineRecorder, InlineSolver
from vpp.series.feeds.open_meteo import AskWeather
from vpp.service import daemon
from vpp.service.dispatcher import Dispatcher
from vpp.storage.state import StateStore
from vpp.web.server import build_app
from vpp_drivers.driver import Clock
from vpp_drivers.messages import Command
from vpp_drivers.modbus.link import Client
from vpp_drivers.network import Network

T = TypeVar("T")

_OWNER: ContextVar["ServiceProcess | None"] = ContextVar("owner", default=None)


class ServiceProcess:
    """Owns every task and connection that the dispatcher makes, as a process would, so that a kill leaves none."""

    def __init__(
        self,
        read_settings: Callable[[], Settings],
        clock: Clock,
        network: Network,
        ask_weather: AskWeather,
        on_commands: Callable[[float, Mapping[str, Command]], None],
    ) -> None:
        self.tasks: dict[asyncio.Task[Any], None] = {}  # in the order in which they began
        self._network = network
        self._clients: dict[tuple[str, int], Client] = {}
        self._stopping = asyncio.Event()
        self._posts = 0
        self._context = copy_context()
        self._context.run(_OWNER.set, self)
        settings, faults = read_settings(), FaultLog(clock)
        surroundings = Surroundings(
            clock=clock,
            faults=faults,
            store=StateStore(settings.state_dir),
            recorder=InlineRecorder(faults.report),
            solver=InlineSolver(settings.solver),
            network=replace(network, modbus=self._dial),
            read_settings=read_settings,
            on_commands=on_commands,
            ask_weather=ask_weather,
        )
        self.dispatcher = self._context.run(Dispatcher, settings, surroundings, awarding_itself=True)
        self._app: Any = None

    def start(self, first_step_in_s: float) -> None:
        """Connects now, and begins the control steps a moment later, when the homes have had their say."""
        self._context.run(self.dispatcher.start)
        self._spawn(self._run(first_step_in_s))

    def stop(self, release: bool) -> asyncio.Task[None]:
        """Does what SIGTERM does, or with no release SIGUSR1. The task ends when the store is closed."""
        self._stopping.set()
        return self._spawn(self.dispatcher.stop(release))

    async def kill(self) -> None:
        """Does what SIGKILL does: nothing is released, and nothing more is stored."""
        while tasks := list(self.tasks):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        for client in self._clients.values():
            client.close()
        self.dispatcher.store.close()

    async def reload(self) -> str | None:
        """Does what SIGHUP does, and returns the reason if the service refuses."""
        await self._spawn(daemon.reload(self.dispatcher, "SIGHUP"))
        return next((why for kind, _, why in self.dispatcher.faults.present() if kind == "refused_reload"), None)

    async def post(self, route: str, body: Any) -> httpx.Response:
        """Hands a request to the real API. Each comes from a client of its own, whose rate no real clock limits."""
        self._app = self._app or build_app(self.dispatcher)
        self._posts += 1
        transport = httpx.ASGITransport(self._app, raise_app_exceptions=False, client=(f"post-{self._posts}", 0))
        async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1", trust_env=False) as client:
            return await self._spawn(client.post(route, json=body))

    async def _run(self, first_step_in_s: float) -> None:
        await asyncio.sleep(first_step_in_s)
        await daemon.keep_time(self.dispatcher, self._stopping, lambda _: None)

    def _spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        return self._context.run(asyncio.create_task, work)

    def _dial(self, host: str, port: int, timeout_s: float) -> Client:
        self._clients[host, port] = client = self._network.modbus(host, port, timeout_s)
        return client


def owned_task(loop: asyncio.AbstractEventLoop, work: Any, **options: Any) -> asyncio.Task[Any]:
    """Makes a task for the loop, and gives it to the process whose code asked for it."""
    task = asyncio.Task(work, loop=loop, **options)
    if (owner := _OWNER.get()) is not None:
        owner.tasks[task] = None
        task.add_done_callback(owner.tasks.pop)
    return task
