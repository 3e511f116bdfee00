"""Lets a server be used in `async with`, on the running loop, or in `with`, on a thread of its own."""

import asyncio
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Self


class Serving(ABC):
    _loop: asyncio.AbstractEventLoop | None = None

    @abstractmethod
    async def _start(self) -> None: ...

    @abstractmethod
    async def _stop(self) -> None: ...

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException:
            await self._stop()
            raise
        self._loop = asyncio.get_running_loop()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._loop = None
        await self._stop()

    def __enter__(self) -> Self:
        self._own_loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._own_loop.run_forever, name="vpp-bench", daemon=True)
        self._thread.start()
        try:
            self._wait_for(self.__aenter__())
        except BaseException:
            self._end_thread()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._wait_for(self.__aexit__())
        finally:
            self._end_thread()

    def _on_loop(self, action: Callable[[], None]) -> None:
        """Sockets belong to the loop's thread."""
        if self._loop is not None:
            self._loop.call_soon_threadsafe(action)

    def _wait_for(self, work: Coroutine[object, object, object]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._own_loop).result()

    def _end_thread(self) -> None:
        self._wait_for(self._own_loop.shutdown_default_executor())
        self._own_loop.call_soon_threadsafe(self._own_loop.stop)
        self._thread.join()
        self._own_loop.close()
