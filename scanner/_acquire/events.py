"""Events of a running scan, for watchers that can neither slow nor break it."""

import logging
import queue
import threading
from collections.abc import Callable
from typing import Any, Self

Event = dict[str, Any]
Watcher = Callable[[Event], None]


class Events:
    """Each watcher gets every event, in order, on a thread of its own. Leaving the block waits for them all."""

    def __init__(self) -> None:
        self._feeds: list[tuple[queue.SimpleQueue[Event | None], threading.Thread]] = []

    def watch(self, watcher: Watcher) -> None:
        feed: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        thread = threading.Thread(target=_deliver, args=(feed, watcher), name="nfscan-watcher", daemon=True)
        thread.start()
        self._feeds.append((feed, thread))

    def emit(self, kind: str, /, **details: Any) -> None:
        for feed, _ in self._feeds:
            feed.put({"event": kind, **details})

    def notice(self, message: str) -> None:
        self.emit("notice", message=message)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for feed, thread in self._feeds:
            feed.put(None)
            thread.join()


def _deliver(feed: "queue.SimpleQueue[Event | None]", watcher: Watcher) -> None:
    reported = False
    while (event := feed.get()) is not None:
        try:
            watcher(event)
        except Exception as error:
            if not reported:
                logging.getLogger("nfscan").warning("A watcher failed, and the scan goes on: %r", error)
            reported = True
