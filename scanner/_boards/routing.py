"""Tidies a net's tracks so that whatever touches also meets in a point. Points are x + jy in metres."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from recon._traces import nearest_on_path
from scanner._boards.layout import Land, Track

_SAME_M = 5e-5
_MOST_PIECES = 300


def route(tracks: list[Track], lands: list[Land]) -> tuple[list[Track], list[tuple[Land, complex]]]:
    """Tracks, as long as they can be, and the lands that they touch, each with its place on them.

    Raises ValueError if there are too many.
    """
    lands = sorted(lands, key=lambda land: land.name is None)  # a via in a pad counts as the pad
    owners = [
        next(o for o in lands if o is land or (o.covers(land.centre) and o.layers & land.layers)) for land in lands
    ]
    places: list[complex] = [owner.centre for owner in owners]

    def snapped(point: complex) -> complex:
        gaps = np.abs(np.array(places) - point)
        if len(gaps) and gaps.min() < _SAME_M:
            return places[gaps.argmin()]
        places.append(point)
        return point

    def owner_at(point: complex, track: Track) -> Land | None:
        touched = (
            o for land, o in zip(lands, owners, strict=True) if track.layer in land.layers and land.covers(point)
        )
        return next(touched, None)

    kept: dict[tuple[str, frozenset[complex]], Track] = {}
    reached: dict[Land, complex] = {}
    for track in tracks:
        first, last = snapped(track.points[0]), snapped(track.points[-1])
        ends = [owner_at(first, track), owner_at(last, track)]
        if first == last or (ends[0] is not None and ends[0] is ends[1]):
            continue
        # One piece to the centre serves all the tracks that end in the same place.
        links = [(point, snapped(land.centre)) for point, land in zip((first, last), ends, strict=True) if land]
        reached.update({land: snapped(land.centre) for land in ends if land})
        for points in ((first, *track.points[1:-1], last), *(link for link in links if link[0] != link[1])):
            kept.setdefault((track.layer, frozenset(points)), replace(track, points=points))
    tracks = _chained(list(kept.values()), set(reached.values()))
    if len(tracks) > _MOST_PIECES:
        raise ValueError(f"has {len(tracks)} separate stretches of track, and the limit is {_MOST_PIECES}")
    tracks = _with_loose_ends_joined(tracks, set(reached.values()))
    for land, owner in zip(lands, owners, strict=True):
        if owner not in reached:  # a track may run through a pad without a break
            passing = [(_nearest(t, land.centre), t.width_m / 2) for t in tracks if t.layer in land.layers]
            if touching := [point for point, reach_m in passing if land.covers(point, reach_m)]:
                reached[owner] = min(touching, key=lambda point: abs(point - land.centre))
    return tracks, [(land, reached[owner]) for land, owner in zip(lands, owners, strict=True) if owner in reached]


def _nearest(track: Track, point: complex) -> complex:
    return complex(*nearest_on_path([(p.real, p.imag) for p in track.points], (point.real, point.imag))[0])


def _meetings(tracks: list[Track]) -> dict[complex, list[int]]:
    meetings = defaultdict(list)
    for number, track in enumerate(tracks):
        for end in (0, -1):
            meetings[track.points[end]].append(number)
    return meetings


def _chained(tracks: list[Track], fixed: set[complex]) -> list[Track]:
    """Joins the tracks of one layer and width that meet two by two."""
    meetings, unused, chains = _meetings(tracks), set(range(len(tracks))), []
    for number, track in enumerate(tracks):
        if number not in unused:
            continue
        unused.remove(number)
        points = list(track.points)
        for _ in range(2):
            while points[-1] not in fixed and len(meeting := meetings[points[-1]]) == 2:
                following = next((other for other in meeting if other in unused), None)
                if following is None or replace(tracks[following], points=track.points) != track:
                    break
                unused.remove(following)
                more = tracks[following].points
                points += more[1:] if more[0] == points[-1] else more[-2::-1]
            points.reverse()
        chains.append(replace(track, points=tuple(points)))
    return chains


def _with_loose_ends_joined(tracks: list[Track], fixed: set[complex]) -> list[Track]:
    """An end whose copper overlaps another track's is led on to that track's middle line."""
    tracks = list(tracks)
    for point, (number, *others) in _meetings(tracks).items():
        if others or point in fixed:
            continue
        track = tracks[number]
        near = [(_nearest(t, point), t.width_m) for t in tracks if t is not track and t.layer == track.layer]
        touching = [place for place, width_m in near if abs(place - point) <= (width_m + track.width_m) / 2]
        place = min(touching, key=lambda place: abs(place - point), default=point)
        # A short stub overlaps the very track that it comes from.
        if place != point and min(abs(place - p) for p in track.points if p != point) > _SAME_M:
            points = (place, *track.points) if track.points[0] == point else (*track.points, place)
            tracks[number] = replace(track, points=points)
    return tracks


def loose_ends(tracks: list[Track], fixed: set[complex]) -> list[tuple[complex, str]]:
    """The ends that meet nothing, with their layers."""
    return [
        (point, tracks[number].layer)
        for point, (number, *others) in _meetings(tracks).items()
        if not others
        and point not in fixed
        and not any(abs(_nearest(t, point) - point) < _SAME_M for t in tracks if t is not tracks[number])
    ]
