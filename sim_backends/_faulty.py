"""Stands between an instrument and the server, and does the harm that the injector draws."""

import math
from typing import Protocol

import numpy as np

from sim_backends._carriage import Carriage, Vector
from sim_backends._faults import LINK_KINDS, RECEIVER_KINDS, STAGE_KINDS, Injector
from sim_backends._server import Instrument, Link
from sim_backends._setup import StageSetup
from sim_backends._world import World

_JUNK_BYTES = 12


class Restartable(Instrument, Protocol):
    def power_cycle(self) -> None: ...


class Controller(Restartable, Protocol):
    carriage: Carriage

    def trip_limit(self) -> None: ...


class _Faulty:
    """Link faults, which harm only what the instrument sends. They strike the connection that spoke last."""

    def __init__(self, name: str, inner: Restartable, injector: Injector, luck: np.random.Generator, late_s: float):
        self.one_client = inner.one_client
        self.is_wired = False  # as a pseudo-terminal is: it cannot be closed, and no new connection ends a silence
        self.now_s = 0.0
        self.speaker: _Connection | None = None
        self.sends_data = False  # the reply that is being made holds readings
        self._name, self._inner, self._injector, self._late_s = name, inner, injector, late_s
        self._luck, self.details = luck.spawn(2)

    def connect(self) -> "_Connection":
        connection = _Connection(self, self._inner.connect())
        self.speaker = self.speaker or connection
        return connection

    def due_s(self) -> float:
        release_s = self.speaker.held_until_s if self.speaker else math.inf
        return min(self._inner.due_s(), release_s if release_s > self.now_s else math.inf)

    def _spoil_link(self, kind: str, data_only: bool = False) -> None:
        if not (connection := self.speaker):
            return
        if kind == "late_reply":
            connection.held_until_s = self.now_s + self._late_s
        elif kind in ("cut_block", "garbage"):
            connection.damage = kind, data_only
        elif self.is_wired:
            connection.mute_until_s = self.now_s + self._late_s
        elif kind == "silence":
            connection.mute_until_s = math.inf
        else:
            connection.closing = True


class _Connection:
    def __init__(self, owner: _Faulty, link: Link) -> None:
        self.held_until_s = self.mute_until_s = -math.inf
        self.damage: tuple[str, bool] | None = None  # the kind, and whether it waits for readings
        self.closing = False
        self._owner, self._link, self._held = owner, link, b""

    def exchange(self, data: bytes) -> bytes:
        owner = self._owner
        if data:
            owner.speaker = self
        owner.sends_data = False
        reply = self._link.exchange(data)
        if self.closing:
            raise ConnectionResetError
        if owner.now_s < self.mute_until_s:
            return b""
        if reply and self.damage and (owner.sends_data or not self.damage[1]):
            at = int(owner.details.integers(1, max(2, len(reply) - 2)))
            junk = owner.details.integers(0x80, 0x100, _JUNK_BYTES, np.uint8).tobytes()
            reply = reply[:at] if self.damage[0] == "cut_block" else reply[:at] + junk + reply[at:]
            self.damage = None
        self._held += reply
        if owner.now_s < self.held_until_s:
            return b""
        reply, self._held = self._held, b""
        return reply


class FaultyReceiver(_Faulty):
    """Faults strike as a sweep or capture ends."""

    _restarting = False

    def watch(self, world: World) -> None:
        world.on_reading, world.on_data = self._draw, self._note_data

    def advance(self, now_s: float) -> None:
        self.now_s = now_s
        self._inner.advance(now_s)
        if self._restarting:
            self._restarting = False
            self._inner.power_cycle()

    def _draw(self) -> str | None:
        kind = self._injector.draw(self._name, RECEIVER_KINDS, self._luck)
        self._restarting |= kind == "restart"
        if kind in LINK_KINDS:
            self._spoil_link(kind, data_only=kind == "cut_block" or self.details.random() < 0.5)
        return kind

    def _note_data(self) -> None:
        self.sends_data = True


class FaultyStage(_Faulty):
    """Link faults strike as a move begins, and the others halfway through it. Homing is spared."""

    _kind = ""  # that waits for the middle of the move

    def watch(self, controller: Controller, setup: StageSetup) -> None:
        self._controller = controller
        letters = controller.carriage.letters
        self._lost_units = {
            letters.index(mount.letter): abs(mount.units_per_si) * self._injector.faults.lost_m
            for name, mount in setup.mounts.items()
            if name != "angle"
        }
        controller.carriage.on_move = self._draw

    def due_s(self) -> float:
        return min(super().due_s(), self._strike_time_s())

    def advance(self, now_s: float) -> None:
        self.now_s, controller = now_s, self._controller
        if not controller.carriage.stroke:  # a move may be about to begin, and be over by now
            controller.advance(min(now_s, controller.due_s()))
        if (strike_s := self._strike_time_s()) <= now_s:
            controller.advance(strike_s)
            self._strike(strike_s)
        controller.advance(now_s)

    def _draw(self, run: Vector) -> Vector:
        """Returns by how much the carriage falls short."""
        kind, short = self._injector.draw(self._name, STAGE_KINDS, self._luck), [0.0] * len(run)
        self._kind = kind if kind in ("controller_reset", "limit_alarm", "stall") else ""
        if kind in LINK_KINDS:
            self._spoil_link(kind)
        elif kind == "lost_steps":
            axis = max(self._lost_units, key=lambda axis: abs(run[axis]))
            short[axis] = math.copysign(self._lost_units[axis], run[axis])
        return tuple(short)

    def _strike_time_s(self) -> float:
        stroke = self._controller.carriage.stroke
        return (stroke.start_s + stroke.end_s) / 2 if self._kind and stroke and not stroke.homing else math.inf

    def _strike(self, at_s: float) -> None:
        kind, self._kind = self._kind, ""
        if kind == "controller_reset":
            self._controller.power_cycle()
        elif kind == "limit_alarm":
            self._controller.trip_limit()
        else:
            self._controller.carriage.jam(at_s)
            if self.details.random() < 0.5:
                self._spoil_link("silence")
