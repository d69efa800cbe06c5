"""What the drivers of SCPI analyzers share: the error queue, numbers, and settings that must stay as they were."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from drivers._errors import InstrumentError, LinkError
from drivers._protocols import Sweep
from drivers._visa import VisaLink

_SCPI_NOT_A_NUMBER = 9.9e37
_MOST_ERRORS = 10


class ScpiDialogue:
    """With `joins`, several commands or queries share a message."""

    def __init__(self, link: VisaLink, *, joins: bool = True) -> None:
        self.link = link
        self.name = f"The analyzer at {link.resource}"
        self.joins = joins

    def check_request(self, sweep: Sweep) -> None:
        frequencies_hz = sweep.frequencies_hz
        if not (
            len(frequencies_hz) > 0
            and all(low < high for low, high in pairwise((0, *frequencies_hz, math.inf)))
            and 0 < sweep.bandwidth_hz < math.inf
            and math.isfinite(sweep.source_dbm or 0)
        ):
            raise InstrumentError(
                f"{self.name} needs positive frequencies in ascending order, a positive bandwidth and a finite "
                f"power, not {sweep}."
            )

    def command(self, *commands: str, busy_s: float = 0.0) -> None:
        # The error queue is read in a message of its own, as a bad command can discard the rest of its message.
        for message in [";:".join(commands)] if self.joins else commands:
            self.link.write(message)
            self._raise_queued_errors(self.link.query("SYST:ERR?", busy_s=busy_s), f'refused "{message[:120]}"')

    def ask(self, queries: Sequence[str], busy_s: float = 0.0) -> list[str]:
        """The replies, once the error queue has been found empty."""
        if self.joins:
            message = ";:".join([*queries, "SYST:ERR?"])
            reply = self.link.query(message, busy_s=busy_s)
            *replies, error = [part.strip() for part in reply.split(";", len(queries))]
            if len(replies) != len(queries):
                raise LinkError(f'{self.name} answered "{message}" with {reply!r}. Was it preset or restarted?')
        else:
            *replies, error = [self.link.query(query, busy_s=busy_s) for query in (*queries, "SYST:ERR?")]
        self._raise_queued_errors(error, "reports an error")
        return replies

    def expect(self, expected: Mapping[str, str], busy_s: float = 0.0) -> None:
        replies = self.ask(list(expected), busy_s)
        changes = [
            f"{query} gives {reply}, not {wanted}"
            for (query, wanted), reply in zip(expected.items(), replies, strict=True)
            if not same(reply, wanted)
        ]
        if changes:
            raise InstrumentError(
                f"{self.name} is not as it was set up: {'; '.join(changes)}. It may have been preset, restarted or "
                f"operated by someone else. Configure it again."
            )

    def number(self, reply: str) -> float:
        with suppress(ValueError):
            if abs(value := float(reply)) < _SCPI_NOT_A_NUMBER:
                return value
        raise LinkError(f"{self.name} sent {reply!r} in place of a number. Check that nothing else is using it.")

    def binary_numbers(self, message: str, count: int) -> NDArray[np.float64]:
        """From a block of little-endian doubles."""
        values = np.frombuffer(self.link.query_block(message, size=8 * count), "<f8").astype(np.float64)
        return self._valid(message, values)

    def text_numbers(self, message: str, count: int | None) -> NDArray[np.float64]:
        """From a list with commas, which Rigol puts behind a block header."""
        reply = self.link.query(message)
        try:
            text = reply[2 + int(reply[1:2]) :] if reply.startswith("#") else reply
            values = np.array(text.removesuffix(",").split(","), np.float64)
        except ValueError:
            raise LinkError(
                f'{self.name} answered "{message}" with {reply[:80]!r}, which is no list of numbers. Check its '
                f"cable, and that nothing else is using it."
            ) from None
        if count is not None and len(values) != count:
            raise LinkError(
                f'{self.name} answered "{message}" with {len(values)} numbers in place of {count}. Was it preset or '
                f"restarted?"
            )
        return self._valid(message, values)

    def not_as_asked(self, what: str, asked: float, got: float, unit: str) -> InstrumentError:
        return InstrumentError(
            f"{self.name} set its {what} to {got:.12g} {unit} when asked for {asked:.12g} {unit}. "
            f"Choose a value within its range."
        )

    def _valid(self, message: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
        if not (np.abs(values) < _SCPI_NOT_A_NUMBER).all():
            what = f'answered "{message}" with invalid numbers'
            self._raise_queued_errors(self.link.query("SYST:ERR?"), what)
            raise InstrumentError(f"{self.name} {what}, and reports no error. Look at its display.")
        return values

    def _raise_queued_errors(self, reply: str, what: str) -> None:
        errors: list[str] = []
        while self.number(reply.partition(",")[0]) != 0 and len(errors) < _MOST_ERRORS:
            errors.append(reply)
            reply = self.link.query("SYST:ERR?")
        if errors:
            raise InstrumentError(
                f"{self.name} {what}: {'; '.join(errors)}. Check the sweep and the ports against its ranges, and "
                f"that it was not preset or restarted."
            )


def same(reply: str, wanted: str) -> bool:
    """Numbers by value; a mnemonic may come in its long form, and a switch as a word."""
    reply, wanted = ({"OFF": "0", "ON": "1"}.get(text.upper(), text.upper()) for text in (reply, wanted))
    try:
        return float(reply) == float(wanted)
    except ValueError:
        return reply == wanted or (reply.startswith(wanted) and reply.isalpha())
