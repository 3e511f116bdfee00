"""Lists the parts that only look after what is stored, and that no other part calls."""

from vpp.config.settings import Settings
from vpp.control.step import Step
from vpp.runtime.alarms import Alarms
from vpp.runtime.part import Part
from vpp.runtime.surroundings import Surroundings
from vpp.service.continuity import Continuity
from vpp.service.store_watch import StoreWatch
from vpp.service.succession import Succession
from vpp.service.terms import TermsLog


def keepers(settings: Settings, surroundings: Surroundings, step: Step, alarms: Alarms) -> list[Part]:
    """The orders are resumed before the last run's plan, since a pause drops that."""
    with surroundings.store.unpacking("what a restart goes on from"):
        continuity = Continuity(settings, surroundings, step, alarms)
    succession = Succession(settings, surroundings, step)
    return [TermsLog(settings, surroundings), StoreWatch(settings, surroundings), continuity, succession]
