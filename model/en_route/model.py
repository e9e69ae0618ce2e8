"""Follow trips from start to end: the one way in to updates, routes, distances and zones."""

import math
from collections.abc import Callable

import numpy as np

from ...jit.rows import Floats, Rows
from ...schemas.events import Fix, TripEvent
from ...schemas.fix_rows import FixRow, rows_of
from ...schemas.outputs import Prediction, Regret
from ...schemas.times import SECOND_US
from ...schemas.updates import Update
from ..geo import Point, distance_m, to_point, to_points
from ..predictors.plane import Plane, plane_at, to_plane
from ..settings import ModelSettings
from ..state.records import HAS_ORIGIN, NO_ID, OVERLONG, Trip, end_of, start_of
from ..vehicle import Vehicle
from .following import Timing, seek_updates
from .open_trip import OpenTrip, Start
from .path import LONGEST_MS, TIME, TRAVELLED, X, Y, is_usable
from .picks import Pick, pick_at
from .road_distance import road_distances_m
from .routes import Halting, Routes, route_along, route_between
from .scored import Scored, score_updates
from .scoring.candidates import FIRST_POINT, choose_candidates, degrees_of
from .scoring.narrow import narrowed
from .scoring.networks import EnRouteWeights, load_weights
from .standing import TELLING_HALT_S, consider_ending_here
from .steadying import remember
from .targets import judge_targets
from .updates import write_update, zone_arrivals
from .zones import Zones
from .zones_file import read_zones
from .zones_swapped import TripEnds

# Changes an update before it is published, and says whether it did.
Revise = Callable[[Fix, Update], bool]
# No vehicle on a road averages more, so an end that says so has a wrong distance.
_TOP_SPEED_M_S = 85.0
_ONLY_SHARE = np.zeros(1, np.int64)


class EnRouteModel:
    """The weights and zones that all vehicles share. Make one for a process.

    What belongs to a vehicle is passed in: its `Routes`, and its `OpenTrip` while it drives.

        model.annotate(prediction, vehicle, routes, start)
        trip = model.begin(start, prediction, vehicle, routes)
        updates, _ = model.follow(trip, fixes, lambda: routes)  # As fixes come.
        model.finish(trip, end, regret, vehicle, routes)

    `weights` and `zones` replace those that the settings name.
    """

    def __init__(
        self,
        settings: ModelSettings,
        weights: EnRouteWeights | None = None,
        zones: Zones | None = None,
    ) -> None:
        self.weights = weights or load_weights(settings.weights_file)
        # A worker replaces these between two events when their file changes.
        self.zones = read_zones(settings.zones_file) if zones is None else zones
        self.trip_ends = TripEnds()
        self._longest_ms = min(round(3_600_000 * settings.max_trip_hours), LONGEST_MS)
        self.timing = Timing(self._longest_ms, round(1000 * settings.update_interval_s))
        self._hit_radius_m = settings.hit_radius_m

    def annotate(
        self,
        prediction: Prediction,
        vehicle: Vehicle,
        routes: Routes,
        start: TripEvent | None = None,
    ) -> None:
        """Fill in a prediction's zones and distances. With no `start`, from the previous end."""
        self._name_start_zone(prediction)
        listed = prediction["destinations"]
        if not listed or not (self.zones or len(routes.rows)):
            return
        positions = [(each["lat"], each["lon"]) for each in listed]
        if len(routes.rows) and (origin := _origin(start, vehicle)):
            distances_m = road_distances_m(routes.rows, origin, to_points(*np.array(positions).T))
            for each, metres in zip(listed, distances_m.tolist(), strict=True):
                each["distance_m"] = round(metres)
        if self.zones:
            ends = list(zip(self.zones.holding(positions), listed, strict=True))
            for numbers, each in ends:
                each["zone"] = self.zones.smallest_name(numbers)
            shares = ((numbers, end["probability"], end["arrival_time"]) for numbers, end in ends)
            prediction["zones"] = zone_arrivals(self.zones, shares)

    def begin(
        self, start: TripEvent, prediction: Prediction, vehicle: Vehicle, routes: Routes
    ) -> OpenTrip:
        """Open the trip that `prediction` was made for, and fix its candidates."""
        origin = _origin(start, vehicle)
        local_s = int(start.time_us // SECOND_US + start.utc_offset_s)
        plane = plane_at(origin or to_point(0.0, 0.0))
        candidates, habits = choose_candidates(prediction, vehicle.history, plane, local_s)
        unlisted = candidates[FIRST_POINT + len(prediction["destinations"]) :]
        place_ids = vehicle.place_ids_at(*degrees_of(unlisted, plane))
        unlisted["place_id"] = [NO_ID if each is None else each for each in place_ids]
        names = prediction["vehicle_id"], prediction["trip_id"], prediction["event_id"]
        model = prediction["model"], prediction["model_version"]
        fixed = Start(*names, *model, int(start.time_us), local_s, origin, habits)
        pick = Pick(0, None, None)
        for first in prediction["destinations"][:1]:
            pick = Pick(0, first["lat"], first["lon"])
        trip = OpenTrip(fixed, narrowed(candidates), pick)
        remember(prediction, trip.row[0].memory)
        if math.isfinite(start.lat + start.lon):
            at_start = Fix("", None, fixed.time_us, 0, float(start.lat), float(start.lon))
            self.retrace(trip, rows_of([at_start]))
        return trip

    def follow(
        self,
        trip: OpenTrip,
        fixes: Rows[FixRow],
        routes: Callable[[], Routes],
        revise: Revise | None = None,
    ) -> tuple[list[tuple[Fix, Update]], int]:
        """The updates that are due, each with its fix; and how many fixes lie outside the trip.

        A fix gives none if it is late, repeated, coarse, wild, or has no position, or if the
        vehicle is parked. `routes` is called only for the first update.
        """
        updates = list[tuple[Fix, Update]]()
        if not (trip.plane or self._centre_on_first(trip, fixes)):
            return updates, 0
        batch = trip.follow(fixes, self.timing)
        share = batch.shares[0]
        while share.is_due:
            prepared = [trip.prepared_for(trip.path.first_point, routes, self.zones)]
            # What revises an update looks at the path, which must not have gone on.
            most = 1 if revise else len(fixes)
            (scores,) = score_updates(batch, _ONLY_SHARE, prepared, self.weights, most)
            updates += [self.write(trip, scored, revise) for scored in scores]
            seek_updates(batch)
        return updates, share.outside

    def retrace(self, trip: OpenTrip, fixes: Rows[FixRow]) -> None:
        """Add fixes to the trip's path, and make no update."""
        if trip.plane or self._centre_on_first(trip, fixes):
            trip.follow(fixes, Timing(self._longest_ms, LONGEST_MS + 1))

    def write(
        self, trip: OpenTrip, scored: Scored, revise: Revise | None = None
    ) -> tuple[Fix, Update]:
        """The trip's next update, and the fix that it is made at."""
        fix, update = write_update(trip, scored, self.weights.fingerprint)
        is_revised = revise is not None and revise(fix, update)
        if update["stopped_s"] >= TELLING_HALT_S:
            at, prepared = (trip.start_us, fix.utc_offset_s), scored.prepared
            is_revised |= consider_ending_here(update, *at, prepared.halting, prepared.zones)
        trip.note(update, (fix.time_us - trip.start_us) // 1000, is_pick_its_own=not is_revised)
        return fix, update

    def finish(
        self,
        trip: OpenTrip | None,
        end: TripEvent,
        regret: Regret,
        vehicle: Vehicle,
        routes: Routes,
    ) -> None:
        """Learn the route or length of the trip that `vehicle` has just learned, and fill in
        `regret`. A `trip` that is not the one that ended is left alone."""
        self._name_start_zone(regret)
        if self.zones:
            regret["zone"] = self.zones.smallest_name(self.zones.at(end.lat, end.lon))
            self.trip_ends.add(end.lat, end.lon)
        length_m, points = _told_distance_m(end, regret), None
        if trip and trip.plane and trip.prediction_event_id == regret["prediction_event_id"]:
            duration_ms = (end.time_us - trip.start_us) // 1000
            self._score_picks(trip, duration_ms, to_point(end.lat, end.lon), regret, routes)
            points = _driven(trip, trip.plane, duration_ms, end)
            if points is not None:
                rest = trip.path.progress.rest
                routes.note_halts(Halting(rest.is_settled, rest.halts - rest.is_settled))
                length_m = float(points[-1, TRAVELLED]) if length_m is None else length_m
                step_m, local_s = trip.path.progress.longest_step_m, trip.start.local_s
                if duration_ms <= self._longest_ms:
                    routes.add(route_along(trip.plane, points, length_m, step_m, local_s))
        if length_m is None:
            return
        regret["distance_m"] = round(length_m)
        learned = vehicle.history[-1]
        if points is None and learned.traits & (HAS_ORIGIN | OVERLONG) == HAS_ORIGIN:
            routes.add(route_between(start_of(learned), end_of(learned), length_m))

    def call_kernels_of_starts(self) -> None:
        """Those that run with no fixes too, once an end has told its distance."""
        origin = to_point(0.0, 0.0)
        road_distances_m(route_between(origin, origin, 0.0), origin, np.array([origin]))

    def call_kernels_of_fixes(self) -> None:
        """Follow a made-up trip."""
        nothing: Prediction = {"destinations": [], "other_probability": 0.0}  # type: ignore[typeddict-item]
        nothing["new_place_probability"] = 1.0
        origin = to_point(0.0, 0.0)
        candidates, habits = choose_candidates(nothing, Trip.zeros(0), plane_at(origin), 0)
        degrees_of(candidates, plane_at(origin))
        start = Start("", "", "", "", "", 0, 0, None, habits)
        trip = OpenTrip(start, narrowed(candidates), Pick(0, None, None))
        plane = trip.centre_on(origin)
        fixes = rows_of(Fix("", None, time_us, 0, 0.0, 0.0) for time_us in (0, 1000))
        batch = trip.follow(fixes, Timing(1, 1))
        prepared = trip.prepared_for((0.0, 0.0), Routes, self.zones)
        score_updates(batch, _ONLY_SHARE, [prepared], self.weights)
        judge_targets(trip, prepared, np.array([origin]), self.weights)
        route_along(plane, trip.path.points(), 0.0, 0.0, 0)

    def _name_start_zone(self, event: Prediction | Regret) -> None:
        lat, lon = event["start_lat"], event["start_lon"]
        if self.zones and lat is not None and lon is not None:
            event["start_zone"] = self.zones.smallest_name(self.zones.holding([(lat, lon)])[0])

    def _centre_on_first(self, trip: OpenTrip, fixes: Rows[FixRow]) -> Plane | None:
        for index in range(len(fixes)):
            fix = fixes[index]
            if is_usable(fix) and 0 <= (fix.time_us - trip.start_us) // 1000 <= self._longest_ms:
                return trip.centre_on(to_point(fix.lat, fix.lon))
        return None

    def _score_picks(
        self, trip: OpenTrip, duration_ms: int, end: Point, regret: Regret, routes: Routes
    ) -> None:
        def is_hit(pick: Pick) -> bool:
            if pick.lat is None or pick.lon is None:
                return False
            return distance_m(to_point(pick.lat, pick.lon), end) <= self._hit_radius_m

        if not trip.has_update:
            return
        picks = list(trip.picks)
        quarter, half, three_quarters = (
            is_hit(pick_at(picks, duration_ms * share)) for share in (0.25, 0.5, 0.75)
        )
        regret["en_route"] = {"quarter": quarter, "half": half, "three_quarters": three_quarters}
        picks = [pick for pick in picks if pick.since_ms <= duration_ms]
        if updates := sum(pick.updates for pick in picks):
            hits = sum(pick.updates for pick in picks if is_hit(pick))
            routes.calibrate(sum(pick.claimed for pick in picks) / updates, hits / updates)


def _told_distance_m(end: TripEvent, regret: Regret) -> float | None:
    """Platforms send 0, 65535 and the like where they do not know."""
    told_m, lat, lon = end.distance_m, regret["start_lat"], regret["start_lon"]
    if told_m is None:
        return None
    if regret["duration_s"] is not None and told_m > _TOP_SPEED_M_S * (regret["duration_s"] + 60):
        return None
    if lat is not None and lon is not None:
        straight_m = distance_m(to_point(lat, lon), to_point(end.lat, end.lon))
        return told_m if told_m >= straight_m / 2 - 200 else None
    return told_m


def _origin(start: TripEvent | None, vehicle: Vehicle) -> Point | None:
    if start and math.isfinite(start.lat + start.lon):
        return to_point(float(start.lat), float(start.lon))
    if not len(vehicle.history):
        return None
    x, y, z = map(float, end_of(vehicle.history[-1]))
    return x, y, z


def _driven(trip: OpenTrip, plane: Plane, duration_ms: int, end: TripEvent) -> Floats | None:
    """The path up to the end, without what came after it. None if no fix came on the way."""
    points = trip.path.points()
    points = points[points[:, TIME] <= duration_ms / 1000]
    if not len(points) or not points[-1, TIME]:
        return None
    x, y = to_plane(plane, to_point(end.lat, end.lon))
    travelled_m = points[-1, TRAVELLED] + math.hypot(x - points[-1, X], y - points[-1, Y])
    earlier = points[points[:, TIME] < duration_ms / 1000]
    return np.vstack([earlier, (duration_ms / 1000, x, y, travelled_m)]) if len(earlier) else None
