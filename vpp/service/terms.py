"""Notes in the store when a site, a tariff or the rates change, so that the past is settled as it was agreed."""

from functools import partial

from vpp.config.settings import Settings
from vpp.config.versions import Term, terms_of
from vpp.runtime.part import Change, Part
from vpp.runtime.surroundings import Surroundings
from vpp.storage.versions import add_versions, latest_versions


class TermsLog(Part):
    """A version holds from the start or the reload that brought it."""

    def __init__(self, settings: Settings, surroundings: Surroundings) -> None:
        super().__init__(settings, surroundings)
        self._hashes = {term: hash(text) for term, text in latest_versions(surroundings.store).items()}
        self._changed = self._changes(settings)

    def start(self) -> None:
        self._store_changes()

    def prepare(self, change: Change) -> None:
        self._changed = self._changes(change.settings)

    def take(self, change: Change) -> None:
        super().take(change)
        self._store_changes()

    def _changes(self, settings: Settings) -> dict[Term, str | None]:
        terms = terms_of(settings)
        changed = {term: text for term, text in terms.items() if self._hashes.get(term) != hash(text)}
        return changed | dict.fromkeys(term for term in self._hashes if term not in terms)

    def _store_changes(self) -> None:
        changed, self._changed = self._changed, {}
        for term, text in changed.items():
            if text is None:
                del self._hashes[term]
            else:
                self._hashes[term] = hash(text)
        if changed:
            around = self.surroundings
            around.recorder.later(partial(add_versions, around.store, around.clock(), changed))
