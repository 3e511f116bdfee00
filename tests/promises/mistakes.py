"""Finds the keys that the service reads from a message.

The service ignores unknown keys. So a key is still read if a wrong value in it gets a sound message refused.
"""

import re
from functools import partial


def keys_read(stage, topic, message, trouble):
    """Sends a sound message, and then one spoiled copy for each key. `trouble` is what counts the refusals."""
    stage.next_second()
    expected = _refusals(stage, trouble)
    stage.send(topic, message)
    keys = set()
    for key, spoiled in _spoiled_copies(message):
        expected += 1
        stage.send(topic, spoiled)
        stage.until(partial(_has_reached, stage, trouble, expected), f"a wrong {key} on {topic} to be refused")
        keys.add(key)
    return keys


def _refusals(stage, trouble):
    text = stage.api.get("/metrics").text
    counts = re.findall(rf'^vpp_troubles_total\{{.*kind="{trouble}".*}} (\S+)', text, re.MULTILINE)
    assert counts, f"the metric vpp_troubles_total has no {trouble}"
    return sum(map(float, counts))


def _has_reached(stage, trouble, expected):
    count = _refusals(stage, trouble)
    assert count <= expected, f"a sound message was counted as {trouble}"
    return count == expected


def _spoiled_copies(message):
    """Yields each key, also of a list's first entry, with a copy of the message in which its value is of no use."""
    for key, value in message.items():
        yield key, message | {key: {"no": "use"}}
        if isinstance(value, list) and isinstance(value[0], dict):
            for inner, entry in _spoiled_copies(value[0]):
                yield f"{key}[].{inner}", message | {key: [entry, *value[1:]]}
