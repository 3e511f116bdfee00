"""Posts each alarm as it is raised and cleared. The URL may be a secret, so no message holds it."""

import asyncio
import socket
from collections import deque
from dataclasses import asdict

from vpp.config.settings import Settings
from vpp.runtime.alarms import Alarm
from vpp.runtime.part import Part
from vpp.runtime.surroundings import Surroundings
from vpp.series.slots import stamp

_MOST_WAITING = 100
_MOST_NAMED = 3
_TIMEOUT_S = 10.0
_LONGEST_RETRY_S = 60.0


class Webhook(Part):
    """Posts in order, and again until a message is taken. If too many wait, the oldest go."""

    def __init__(self, settings: Settings, surroundings: Surroundings) -> None:
        super().__init__(settings, surroundings)
        self._waiting: deque[dict[str, object]] = deque(maxlen=_MOST_WAITING)
        self._posting: asyncio.Task[None] | None = None

    def send(self, event: str, alarm: Alarm) -> None:
        if self.settings.webhook is not None:
            fields = {"event": event, "since": stamp(alarm.since), "text": self._text(event, alarm)}
            self._waiting.append(asdict(alarm) | fields)
            if self._posting is None or self._posting.done():
                self._posting = self.spawn(self._post_all())

    def _text(self, event: str, alarm: Alarm) -> str:
        """Returns a line that a chat can show by itself. Chats read angle brackets as markup, so it has none."""
        fleet = f"{self.settings.document.path.name} on {socket.gethostname()}"
        if event == "cleared":
            return f"Cleared: {alarm.title} [{fleet}]"
        more = alarm.count - min(len(alarm.subjects), _MOST_NAMED)
        named = ", ".join(alarm.subjects[:_MOST_NAMED]) + (f" and {more:,} more" if more else "")
        about = f" ({named})" if alarm.subjects else ""
        text = f"{alarm.severity.capitalize()}: {alarm.title}{about}: {alarm.detail} [{fleet}]"
        return text.replace("<", "(").replace(">", ")")

    async def _post_all(self) -> None:
        from vpp.series.feeds.client import http_client  # it takes a while to load

        retry_s = 1.0
        while self._waiting and (url := self.settings.webhook) is not None:
            message = self._waiting[0]
            try:
                async with asyncio.timeout(_TIMEOUT_S), await http_client({}) as client:
                    status = (await client.post(url, json=message)).status_code
                failure = None if status < 300 else f"it answered {status}"
            except Exception as error:
                status, failure = 500, f"it cannot be reached ({type(error).__name__})"
            if failure is not None:
                self.surroundings.faults.report("webhook_error", None, failure)
            if status >= 500 or status == 429:
                await asyncio.sleep(retry_s := min(2 * retry_s, _LONGEST_RETRY_S))
            elif self._waiting[0] is message:
                self._waiting.popleft()
