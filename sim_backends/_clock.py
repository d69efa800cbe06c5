"""Simulated time, which runs at a fixed multiple of real time."""

import time


class Clock:
    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._epoch_s = time.perf_counter()  # time.monotonic ticks only every 16 ms on Windows

    def now_s(self) -> float:
        return (time.perf_counter() - self._epoch_s) * self._rate

    def real_seconds_until(self, simulated_s: float) -> float:
        return max(0.0, (simulated_s - self.now_s()) / self._rate)

    def sleep(self, seconds: float) -> None:
        end_s = self.now_s() + seconds
        while real_s := self.real_seconds_until(end_s):
            time.sleep(real_s)
