"""Keeps a signal that comes while `vpp run` is still loading from killing it. It imports nothing that takes time."""

import os
import signal


def hold_early_signals() -> None:
    """Call it before any thread starts. A SIGHUP then waits until the daemon unblocks it, and is taken as a reload.

    SIGUSR1 asks for a stop with no release. Until the daemon takes it over, nothing has been commanded, and the state
    store is safe against a kill, so the process just ends.
    """
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    signal.signal(signal.SIGUSR1, lambda *_: os._exit(0))
