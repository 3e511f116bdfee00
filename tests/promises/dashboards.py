"""Asks InfluxDB what the service wrote, both directly and as Grafana's dashboards do."""

import json
import re

from tests.promises import inventory
from tests.promises.stage import NOON

_VARIABLES = {
    "$timeFilter": f"time >= {NOON - 3600:.0f}s and time <= {NOON + 3600:.0f}s",
    "$__interval": "1m",
    "$site": "a",
}


def schema(influx):
    """Gives each measurement's fields, as `soc:float`, and its tags, as `site:tag`."""
    found = inventory.empty()
    for name in (row["name"] for row in influx.query("SHOW MEASUREMENTS")):
        fields = influx.query(f'SHOW FIELD KEYS FROM "{name}"')
        tags = influx.query(f'SHOW TAG KEYS FROM "{name}"')
        found[name] |= {f"{row['fieldKey']}:{row['fieldType']}" for row in fields}
        found[name] |= {f"{row['tagKey']}:tag" for row in tags}
    return found


def queries_in(folder):
    """Returns the InfluxQL of every panel and variable of a folder of dashboards."""
    texts = []

    def note(section):
        texts.append(section.get("query"))
        return section

    for path in sorted(folder.glob("*.json")):
        json.loads(path.read_text(), object_hook=note)
    return [text for text in texts if isinstance(text, str) and text.startswith(("SELECT", "SHOW"))]


def unanswered(influx, queries):
    """Gives each query that has no rows, or a column with no value. InfluxDB takes an unknown field for no error."""
    assert queries
    found = {}
    for query in queries:
        rows = influx.query(re.sub(r"\$\w+", lambda match: _VARIABLES[match[0]], query))
        if not rows:
            found[query] = "no rows"
        elif columns := [column for column in rows[0] if all(row[column] is None for row in rows)]:
            found[query] = f"no value in {', '.join(columns)}"
    return found
