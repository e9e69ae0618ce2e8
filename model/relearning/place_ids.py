"""Let a relearned vehicle's places go on under the ids that consumers already know."""

from collections import Counter, defaultdict

from ..state.memory import State
from ..state.records import NO_ID


def keep_place_ids(old: State, new: State) -> None:
    """Give each of `new`'s places the id of the place of `old` that held the same trips.

    If it joins several, it takes the oldest id, as in a merge. Other places get unused ids.
    """
    ids = {heir: gone for gone, heir in sorted(_heirs(old, new).items(), reverse=True)}
    next_id = old.head.next_place_id
    for place_id in _place_ids(new):
        if place_id not in ids:
            ids[place_id], next_id = next_id, next_id + 1
    for table, column in (
        ("places", "id"),
        ("open_trips", "source_id"),
        ("latest", "source_id"),
        ("destinations", "place_id"),
    ):
        cells = new.table(table)[column]
        cells[:] = [ids.get(place_id, NO_ID) for place_id in cells.tolist()]
    new.head.next_place_id = next_id


def retired_places(old: State, new: State) -> dict[int, int | None]:
    """The ids that `old` has and `new` lacks, each with the place that took its trips, if any."""
    heirs, kept = _heirs(old, new), set(_place_ids(new))
    return {gone: heirs.get(gone) for gone in _place_ids(old) if gone not in kept}


def _heirs(old: State, new: State) -> dict[int, int]:
    """For each of `old`'s places, the one of `new` that holds most of its trips' ends."""
    now = _places_by_end(new)
    votes = defaultdict[int, Counter[int]](Counter)
    for end_us, place_id in _places_by_end(old).items():
        if end_us in now:
            votes[place_id][now[end_us]] += 1
    return {place_id: counts.most_common(1)[0][0] for place_id, counts in votes.items()}


def _places_by_end(state: State) -> dict[int, int]:
    ids = state.table("places")["id"][state.table("ends")["place"][: len(state.history)]]
    ends = zip(state.history["end_us"].tolist(), ids.tolist(), strict=True)
    return {end_us: place_id for end_us, place_id in ends if place_id != NO_ID}


def _place_ids(state: State) -> list[int]:
    ids: list[int] = state.table("places")["id"][1 : state.head.places].tolist()
    return ids
