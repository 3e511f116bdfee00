"""Opens the surroundings of a service that runs for real."""

from functools import partial

from vpp.config.loading import load_settings
from vpp.config.settings import Settings
from vpp.runtime.faults import FaultLog
from vpp.runtime.surroundings import Surroundings
from vpp.service.planner_process import PlannerProcess
from vpp.storage.recorder import BackgroundRecorder
from vpp.storage.state import StateStore
from vpp_drivers.driver import Clock
from vpp_drivers.network import TCP
from vpp_drivers.threads import give_each_job_a_thread


def live_surroundings(settings: Settings, clock: Clock) -> Surroundings:
    """Opens the stores that the configuration names, starts the planner's process, and uses the real network."""
    if settings.mqtt_sites:
        settings.mqtt_broker()  # a mistake is raised before anything is opened
    give_each_job_a_thread()
    faults = FaultLog(clock)
    store = StateStore(settings.state_dir)
    return Surroundings(
        clock=clock,
        faults=faults,
        store=store,
        recorder=BackgroundRecorder(store, settings.influx, settings.retention, faults.report, faults.mend),
        solver=PlannerProcess(settings.solver, settings.cluster),
        network=TCP,
        read_settings=partial(load_settings, settings.document.path),
    )
