"""Which faults a bench has, and when each strikes."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sim_backends._errors import SimulationError

LINK_KINDS = ("silence", "late_reply", "cut_block", "garbage", "closed_connection")
RECEIVER_KINDS = (*LINK_KINDS, "restart", "overload", "sleep")
STAGE_KINDS = (*LINK_KINDS, "controller_reset", "limit_alarm", "stall", "lost_steps")
FAULT_KINDS = tuple(dict.fromkeys(RECEIVER_KINDS + STAGE_KINDS))


@dataclass(frozen=True)
class Faults:
    rates: Mapping[str, float] = field(default_factory=dict)  # the probability of each kind, in a reading or a move
    late_s: float = 2.0  # in real seconds
    lost_m: float = 0.001
    sleep_s: float = 60.0  # in simulated seconds
    drift_deg_per_hour: float = 0.0  # of the probe's channel
    drift_db_per_hour: float = 0.0

    def __post_init__(self) -> None:
        for kind, rate in self.rates.items():
            check_kind(kind)
            if not 0 <= rate <= 1:
                raise SimulationError(f"The rate of {kind} is {rate}. Give a probability from 0 to 1.")
        if max(sum(self.rates.get(kind, 0) for kind in kinds) for kinds in (RECEIVER_KINDS, STAGE_KINDS)) > 1 + 1e-9:
            raise SimulationError("A reading or move has one fault at most. Lower the rates until they add up to 1.")
        for name in ("late_s", "lost_m", "sleep_s"):
            if not 0 <= getattr(self, name) < math.inf:
                raise SimulationError(f"{name} is {getattr(self, name)}. Give a finite number, zero or more.")
        if not math.isfinite(self.drift_deg_per_hour + self.drift_db_per_hour):
            raise SimulationError("The drift is not finite. Give finite numbers of degrees and dB an hour.")


def check_kind(kind: str) -> None:
    if kind not in FAULT_KINDS:
        raise SimulationError(f"No fault is called {kind!r}. Choose from {', '.join(FAULT_KINDS)}.")


class Injector:
    def __init__(self, faults: Faults) -> None:
        self.faults = faults
        self.injected: Counter[str] = Counter()
        self.armed: list[tuple[str, str | None]] = []  # the kind, and whom it is for if that matters

    def draw(self, name: str, kinds: tuple[str, ...], luck: np.random.Generator) -> str | None:
        """The fault of one reading or move. Each instrument has its own luck, so that timing changes nothing."""
        kind = None
        if rates := self.faults.rates:
            chance = luck.random()
            kind = next((kind for kind in kinds if (chance := chance - rates.get(kind, 0)) < 0), None)
        if armed := next((armed for armed in self.armed if armed[0] in kinds and armed[1] in (None, name)), None):
            self.armed.remove(armed)
            kind = armed[0]
        if kind:
            self.injected[kind] += 1
        return kind
