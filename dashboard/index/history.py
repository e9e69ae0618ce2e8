"""Make one history of a vehicle's trips, whose numbers and place ids are those of their day."""

import orjson

from .rows import Row, partition_of


class PlaceIds:
    """What has become of the ids that earlier events used."""

    def __init__(self, trips: list[Row]) -> None:
        self._merged_into: dict[int | None, int] = {}
        self.dropped: set[int] = set()
        # Backwards, each merge's target is already final, so no chain needs following.
        for trip in reversed(trips):
            if trip["place_changes"]:
                merges, dropped = orjson.loads(trip["place_changes"])
                self.dropped.update(dropped)
                for gone, into in reversed(merges):
                    self._merged_into[gone] = self._merged_into.get(into, into)

    def now(self, place_id: int | None) -> int | None:
        return self._merged_into.get(place_id, place_id)


def as_learned(newest_first: list[Row]) -> list[Row]:
    """The trips in the order of learning, with today's numbers and place ids."""
    trips = renumbered(in_order_of_learning(newest_first))
    ids = PlaceIds(trips)
    for trip in trips:
        trip["source_place"] = ids.now(trip["source_place"])
        trip["end_place"] = ids.now(trip["end_place"])
    return trips


def in_order_of_learning(newest_first: list[Row]) -> list[Row]:
    """From when the worker last began the vehicle afresh."""
    # A vehicle has two partitions only if the topic gained some, and then time orders the two.
    reached_us = {partition_of(trip["position"]): trip["time_us"] for trip in newest_first}
    trips = sorted(
        newest_first,
        key=lambda trip: (reached_us[partition_of(trip["position"])], trip["position"]),
    )
    first = latest_us = 0
    for n, trip in enumerate(trips):
        # A correction is no fresh start: it is dated earlier, or says what became of the places.
        if trip["trip_number"] == 1 and trip["time_us"] > latest_us and not trip["place_changes"]:
            first = n
        latest_us = max(latest_us, trip["time_us"])
    return trips[first:]


def renumbered(trips: list[Row]) -> list[Row]:
    """Copies whose numbers rise. A correction or an erasure makes a worker's repeat or fall."""
    found, below = [], float("inf")
    for place, trip in reversed(list(enumerate(trips, 1))):
        below = max(place, min(trip["trip_number"], below - 1))
        found.append(trip | {"trip_number": below})
    return found[::-1]
