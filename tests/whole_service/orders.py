"""Works out from the script alone what the operators have ordered, as the manual says it should hold."""

import re

from vpp_drivers.config.scalars import duration_s

MODES = {"pause": "paused", "release": "released", "resume": None}


class Orders:
    def __init__(self):
        self.mode = None
        self._until_s = {}  # by site and kind
        self._floors = {}  # the last one for each site, and under None that for the fleet
        self.override_kw = {}

    def take(self, step):
        """Takes a post that reached the service, and yields the name of what it was, if that is worth noting."""
        body = step.body or {}
        if (action := step.post.removeprefix("/api/actions/")) in MODES:
            self.mode = MODES[action]
        elif action == "floors":
            self._floors |= dict.fromkeys(
                body.get("sites") or [None], (duration_s(body["until"]), float(body["min_soc"]))
            )
        elif action == "lower-floors":
            self._floors.clear()
        elif match := re.fullmatch(r"/api/sites/(.+)/(.+)", step.post):
            site, kind = match.groups()
            if kind == "override" and self.of(site, step.at) == "opt-out":
                yield "override of an opt-out"
            else:
                self._take_for_site(site, kind, body)

    def of(self, site, offset_s):
        """Returns "opt-out", "override" or None."""
        return next((kind for kind in ("opt-out", "override") if offset_s < self._until_s.get((site, kind), 0)), None)

    def floor(self, site, offset_s):
        floors = (self._floors.get(key, (0, 0)) for key in (site, None))
        return max(soc if offset_s < until_s else 0.0 for until_s, soc in floors)

    def _take_for_site(self, site, kind, body):
        """An opt-out ends an override. Times in a body are counted from the start."""
        self._until_s[site, "override"] = self._until_s[site, "opt-out"] = 0
        self.override_kw[site] = body.get("battery_kw")
        if kind != "resume":
            self._until_s[site, kind] = duration_s(body["until"])
