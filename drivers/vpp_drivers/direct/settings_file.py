"""Keeps devices' records in a JSON file, where there is no service to keep them."""

import fcntl
import json
import os
import threading
from dataclasses import asdict
from pathlib import Path
from typing import Any

from vpp_drivers.direct.saved_settings import DeviceRecord
from vpp_drivers.errors import InputError


class SettingsFile:
    """Only one process can have a folder open."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "devices.json"
        self._turn = threading.Lock()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock_file = (folder / "devices.lock").open("w")
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            stored = json.loads(self._path.read_bytes())["devices"] if self._path.exists() else {}
            self._records: dict[str, dict[str, Any]] = {name: asdict(DeviceRecord(**r)) for name, r in stored.items()}
        except BlockingIOError:
            raise InputError(str(folder), "another vpp is running on this state", "Stop it first.") from None
        except OSError as error:
            problem = f"the state folder cannot be used ({error.strerror})"
            raise InputError(str(folder), problem, "Give a folder that can be written.") from None
        except (ValueError, LookupError, TypeError, AttributeError):
            mend = "Check the device's own settings by hand, and move the file away."
            raise InputError(str(self._path), "the owner's saved settings cannot be read", mend) from None

    def device_record(self, device: str) -> dict[str, Any] | None:
        return self._records.get(device)

    def keep_device_record(self, device: str, record: dict[str, Any]) -> None:
        """A power cut leaves the old file or the new one."""
        with self._turn:
            records, draft = self._records | {device: record}, self._path.with_suffix(".new")
            with draft.open("w") as file:
                json.dump({"version": 1, "devices": records}, file, indent=1)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            folder = os.open(self._path.parent, os.O_RDONLY)
            os.fsync(folder)
            os.close(folder)
            self._records = records

    def held_devices(self) -> list[str]:
        return [device for device, record in self._records.items() if record["held"]]

    def close(self) -> None:
        self._lock_file.close()
