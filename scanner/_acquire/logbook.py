"""What happened during a scan, kept in its record."""

from collections.abc import Mapping
from typing import Any

from scanner._acquire.events import Events
from scanner._storage.journal import Journal


class Logbook:
    def __init__(self, record: Mapping[str, Any], events: Events) -> None:
        self.record, self._events = dict(record), events
        self.journal: Journal | None = None  # a new scan has none until it is certain to start

    def write(self, **entries: Any) -> None:
        self.record.update(entries)
        if self.journal:
            self.journal.update_record(self.record)

    def incident(self, kind: str, message: str) -> None:
        """Something that was put right. The record counts them by kind."""
        counts = self.record.get("incidents", {})
        self.write(incidents={**counts, kind: counts.get(kind, 0) + 1})
        self._events.emit("incident", kind=kind, message=message)

    def caution(self, message: str) -> None:
        """A doubt about the readings, which stays with the scan. Those that end in the same remedy count as one."""
        earlier = self.record.get("cautions", [])
        if message.rpartition(". ")[2] not in {caution.rpartition(". ")[2] for caution in earlier}:
            self.write(cautions=[*earlier, message])
            self._events.notice(message)
