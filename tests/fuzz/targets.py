"""Names what is fuzzed, and runs one seed of it."""

from random import Random

from tests.fuzz import configurations, messages, replies
from vpp_drivers.errors import InputError

# Each with its number of seeds in the suite.
TARGETS = {
    "fleet": (configurations.fleet, 30),
    "extremes": (configurations.extremes, 2),
    "gateway": (configurations.gateway, 60),
    "reply": (replies.reply, 40),
    "service": (messages.service, 1),
    "script": (messages.script, 12),
}


def is_taken(target, seed, folder):
    """Returns False for an input that is refused in one line. Any other error is a fault, and is raised."""
    folder.mkdir(parents=True)
    try:
        TARGETS[target][0](Random(f"{target} {seed}"), folder)
    except InputError as error:
        message = str(error)
    else:
        return True
    assert message.isprintable()
    return False
