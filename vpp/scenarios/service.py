"""Does to the service what a script's steps say: kills, stops, starts, reloads and posts."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import httpx
from pydantic_core import PydanticCustomError

from vpp.config.settings import Settings
from vpp.scenarios.process import ServiceProcess
from vpp.scenarios.sandbox import Sandbox
from vpp.scenarios.scenario import Cue, Scenario
from vpp.series.feeds.open_meteo import AskWeather
from vpp.series.slots import span, stamp
from vpp.service.dispatcher import Dispatcher
from vpp_drivers.config.scalars import duration_s
from vpp_drivers.driver import Clock
from vpp_drivers.errors import InputError
from vpp_drivers.messages import Command
from vpp_drivers.network import Network

MOMENT_S = 1e-4  # orders what happens within one millisecond of the clock

_TIME_KEYS = ("until", "time")
_MAY_REFUSE = ("/api/awards", "/api/actions/reload")  # what they answer depends on the run, not only on the script


class ScriptedService:
    def __init__(
        self, scenario: Scenario, sandbox: Sandbox, clock: Clock, network: Network, ask_weather: AskWeather
    ) -> None:
        self._scenario = scenario
        self._sandbox = sandbox
        self._clock = clock
        self._network = network
        self._ask_weather = ask_weather
        self._config = scenario.config  # the file that a start or a reload reads
        self._process: ServiceProcess | None = None
        self._stopping: tuple[ServiceProcess, asyncio.Task[None]] | None = None
        self._settings = scenario.first
        self.on_commands: Callable[[float, Mapping[str, Command]], None] = lambda _time, _commands: None
        self.notes: list[str] = []

    @property
    def dispatcher(self) -> Dispatcher | None:
        """The running service, or None while it is down."""
        return None if self._process is None else self._process.dispatcher

    @property
    def settings(self) -> Settings:
        """The configuration that is in force, or that last was."""
        if self._process is not None:
            self._settings = self._process.dispatcher.settings
        return self._settings

    async def start(self) -> None:
        await self.end()
        self._process = ServiceProcess(
            self._read_settings, self._clock, self._network, self._ask_weather, self.on_commands
        )
        self._process.start(first_step_in_s=MOMENT_S)

    async def take(self, event: Cue) -> None:
        """Raises `InputError` if the API refuses a post for a reason that lies in the script."""
        step = event.step
        if step.service == "start" or (step.service is not None and not event.begins):
            self._config = self._scenario.configs.get(event.number, self._config)
            await self._start_again(event)
        elif step.service == "reload" and self._process is not None:
            self._config = self._scenario.configs.get(event.number, self._config)
            if refusal := await self._process.reload():
                self.notes.append(f"The service refused the reload at {span(event.offset_s)}: {refusal}.")
        elif step.service in ("stop", "hand-over") and self._process is not None:
            self._stopping = self._process, self._process.stop(release=step.service == "stop")
            self._process = None
        elif step.service == "kill":
            await self.end()
        if step.post is not None and event.begins:
            await self._post(event, step.post)

    async def end(self) -> None:
        """Kills the service. One that is still stopping is killed too, as a supervisor would before a new start."""
        process, self._process = self._process, None
        if self._stopping is not None:
            (process, stopped), self._stopping = self._stopping, None
            if stopped.done():
                stopped.result()
        if process is not None:
            await process.kill()

    def _read_settings(self) -> Settings:
        return self._sandbox.load(self._config)

    async def _start_again(self, event: Cue) -> None:
        try:
            await self.start()
        except InputError as error:
            problem = f"the service cannot start: {error.place}: {error.problem}"
            raise InputError(self._scenario.place(event.number, "service"), problem, error.mend) from None

    async def _post(self, event: Cue, route: str) -> None:
        place = self._scenario.place(event.number, "post")
        if not route.startswith("/") or route.startswith("//") or not route.isprintable():
            raise InputError(place, f"{route!r} is not a route", "Give a path, such as /api/actions/pause.")
        if self._process is None:
            self.notes.append(f"The post to {route} at {span(event.offset_s)} was lost, since the service was down.")
            return
        body = {
            key: self._dated(value) if key in _TIME_KEYS else value for key, value in (event.step.body or {}).items()
        }
        reply = await self._process.post(route, body)
        if reply.is_success:
            return
        reason = _reason(reply)
        of_the_run = route in _MAY_REFUSE and not reason.startswith("body")
        if not (of_the_run or reply.is_server_error or reply.status_code == httpx.codes.CONFLICT):
            problem = f"the API answered {reply.status_code} to {route} ({reason})"
            raise InputError(place, problem, "Correct the route or the body; docs/api.md lists them.")
        self.notes.append(f"The API answered {reply.status_code} to {route} at {span(event.offset_s)}: {reason}.")

    def _dated(self, value: Any) -> Any:
        """A time in a body may be given as the script's own times are, counted from the start."""
        with suppress(PydanticCustomError, ValueError, OverflowError):
            return stamp(self._scenario.start + duration_s(value))
        return value


def _reason(reply: httpx.Response) -> str:
    with suppress(ValueError, KeyError):
        return str(reply.json()["detail"]).rstrip(".")
    return reply.reason_phrase
