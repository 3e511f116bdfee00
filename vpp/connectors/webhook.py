"""Posts each alarm as it is raised and cleared. The URL may be a secret, so no message holds it."""

import asyncio
from collections import deque
from dataclasses import asdict

from vpp.faults import FaultLog
from vpp.series.slots import stamp
from vpp.service.alarms import Alarm

_MOST_WAITING = 100
_TIMEOUT_S = 10.0
_LONGEST_RETRY_S = 60.0


class Webhook:
    """In order, and again until it is taken. If too many wait, the oldest go."""

    def __init__(self, faults: FaultLog) -> None:
        self.url: str | None = None
        self._faults = faults
        self._waiting: deque[dict[str, object]] = deque(maxlen=_MOST_WAITING)
        self._task: asyncio.Task[None] | None = None

    def send(self, event: str, alarm: Alarm) -> None:
        if self.url is not None:
            text = f"{'Cleared' if event == 'cleared' else alarm.severity.capitalize()}: {alarm.title}"
            self._waiting.append(asdict(alarm) | {"event": event, "since": stamp(alarm.since), "text": text})
            if self._task is None or self._task.done():
                self._task = asyncio.create_task(self._post_all())

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()

    async def _post_all(self) -> None:
        from vpp.series.feeds.client import http_client  # it takes a while to load

        retry_s = 1.0
        while self._waiting and self.url is not None:
            message = self._waiting[0]
            try:
                async with asyncio.timeout(_TIMEOUT_S), await http_client({}) as client:
                    status = (await client.post(self.url, json=message)).status_code
                failure = None if status < 300 else f"it answered {status}"
            except Exception as error:
                status, failure = 500, f"it cannot be reached ({type(error).__name__})"
            if failure is not None:
                self._faults.report("webhook_error", None, failure)
            if status >= 500 or status == 429:
                await asyncio.sleep(retry_s := min(2 * retry_s, _LONGEST_RETRY_S))
            elif self._waiting[0] is message:
                self._waiting.popleft()
