"""One nfscan at a time on each instrument."""

import hashlib
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from scanner._errors import RunError
from scanner._settings.bench import Bench


def addresses_of(bench: Bench) -> list[str]:
    """None for a simulated bench, which each run starts anew."""
    return list(filter(None, [bench.receiver.resource, *(side.stage.port for side in bench.sides.values())]))


@contextmanager
def holding(addresses: Iterable[str]) -> Iterator[None]:
    """The thread that holds an address may take it again. The system frees it if its holder dies."""
    with ExitStack() as stack:
        for address in addresses:
            # One device may go by several names, such as those in /dev/serial/by-id.
            device = str(Path(address).resolve()) if address.startswith("/") else address
            name = hashlib.sha256(device.lower().encode()).hexdigest()[:16]
            lock = FileLock(
                Path(tempfile.gettempdir()) / f"nfscan-{name}.lock", timeout=0, mode=0o666, is_singleton=True
            )
            try:
                stack.enter_context(lock)
            except (Timeout, PermissionError):
                raise RunError(
                    f"The bench is locked: another nfscan is using {address}. Let it finish, or stop it."
                ) from None
        yield
