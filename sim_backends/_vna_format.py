"""How a network analyzer writes and reads numbers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sim_backends._scpi_syntax import Call, ScpiError, definite_block

_NO_VALUE = 9.91e37


def real(value: float) -> str:
    mantissa, exponent = f"{value:+.11E}".split("E")
    return f"{mantissa}E{int(exponent):+04d}"


@dataclass
class DataFormat:
    bits: int = 0  # of a binary number; 0 is ASCII
    swapped: bool = False

    def write(self, values: ArrayLike) -> str | bytes:
        numbers = np.asarray(values, float)
        numbers = np.where(np.isfinite(numbers), numbers, _NO_VALUE)
        if not self.bits:
            return ",".join(map(real, numbers.tolist()))
        return definite_block(numbers.astype(self._dtype()).tobytes())

    def read(self, call: Call, first: int) -> list[float]:
        """The numbers that end a command: a list under ASCII, else one block of 64-bit values."""
        if not self.bits:
            return [call.number(-_NO_VALUE, _NO_VALUE, index=index) for index in range(first, len(call.parameters))]
        payload = call.block(first)
        if self.bits != 64 or len(payload) % 8:
            raise ScpiError(-161)
        return list(np.frombuffer(payload, self._dtype()).tolist())

    def _dtype(self) -> str:
        return f"{'<' if self.swapped else '>'}f{self.bits // 8}"
