"""A vehicle with its routes, its trip under way and its plans: all that its events change."""

from collections import Counter
from copy import deepcopy
from typing import Self, cast

from ..jit.rows import Rows
from ..schemas.dead_letters import Rejection
from ..schemas.events import Fix, Kind, Plan, TripEvent
from ..schemas.fix_rows import FixRow, rows_of
from ..schemas.outputs import Prediction, Regret
from ..schemas.stops import Parked
from ..schemas.times import HOUR_US
from ..schemas.updates import Update
from .en_route.model import EnRouteModel
from .en_route.open_trip import OpenTrip
from .en_route.parts import FORMAT
from .en_route.routes import Routes
from .spec import ModelSpec
from .state.envelope import NewerStateError
from .state.sections import Section
from .state.storage import Read
from .stops.round import Round
from .stops.stays import expected_stay
from .stops.watcher import StopWatcher, Told
from .vehicle import Vehicle, extra_sections


class FleetModel:
    """What all vehicles share. Without `follows_trips`, no trip is kept ready for fixes.

    Unless it `watches_stops`, a vehicle spends no time on stop events or plans.
    """

    def __init__(
        self,
        spec: ModelSpec,
        *,
        follows_trips: bool,
        tells_stops: bool = False,
        follows_plans: bool = False,
        en_route: EnRouteModel | None = None,
    ) -> None:
        self.spec = spec
        self.en_route = en_route or EnRouteModel(spec.settings)
        self.follows_trips = follows_trips
        self.max_trip_us = round(spec.settings.max_trip_hours * HOUR_US)
        self.stops = StopWatcher(self.en_route, spec.settings, follows_plans=follows_plans)
        self.watches_stops = tells_stops or follows_plans

    def call_kernels_of_stops(self) -> None:
        expected_stay(self.spec.learner.new_state(0).history, (1.0, 0.0, 0.0), 0)


class TrackedVehicle:
    """Four pieces, each read when it is first needed, so that a fix never loads the model.

    `read_model` gives the stored parts of the model by name, and `read_track` those of the routes,
    the open trip and the round. Either is None if there are known to be none.

    Stop events come beside the results of `apply` and `follow`: collect them with `take_told`.
    """

    __slots__ = (
        *("_deleted_parts", "_first_place_id", "_fleet", "_is_trip_loaded", "_model"),
        *("_read_model", "_read_track", "_routes", "_trip", "vehicle_id"),
        *("_is_round_loaded", "_round", "_told"),
    )

    def __init__(
        self,
        vehicle_id: str,
        fleet: FleetModel,
        read_model: Read | None = None,
        read_track: Read | None = None,
        first_place_id: int = 0,
    ) -> None:
        self.vehicle_id = vehicle_id
        self._fleet = fleet
        self._read_model = read_model
        self._read_track = read_track
        self._first_place_id = first_place_id
        self._model: Vehicle | None = None
        self._routes: Routes | None = None
        self._trip: OpenTrip | None = None
        self._round: Round | None = None
        self._is_trip_loaded = self._is_round_loaded = read_track is None
        self._told: list[Told] = []
        self._deleted_parts: list[bytes] = []

    def to_bytes(self) -> bytes:
        """All the pieces as one value, which depends on the events alone."""
        pieces = {"routes": self.routes(), "open_trip": self.trip, "round": self.round}
        return self.model.to_bytes(
            {name: Section(FORMAT, each.to_bytes()) for name, each in pieces.items() if each}
        )

    @classmethod
    def from_bytes(cls, vehicle_id: str, fleet: FleetModel, data: bytes) -> Self:
        """Go on from `to_bytes`, or from that of a plain `Vehicle`."""
        tracked, extra = cls(vehicle_id, fleet), extra_sections(data, fleet.spec)
        tracked._model = Vehicle.from_bytes(vehicle_id, fleet.spec, data)
        # Each piece checks its own version.
        if routes := extra.pop("routes", None):
            tracked._routes = Routes.from_bytes(routes.data)
        if trip := extra.pop("open_trip", None):
            tracked._trip = OpenTrip.from_bytes(trip.data)
        if round_ := extra.pop("round", None):
            tracked._round = Round.from_bytes(round_.data)
        for name in extra:
            raise NewerStateError(f"this tripcast does not know the section {name!r}; upgrade it")
        return tracked

    @classmethod
    def of(cls, fleet: FleetModel, model: Vehicle, routes: Routes, trip: OpenTrip | None) -> Self:
        """From pieces that were never stored."""
        tracked = cls(model.vehicle_id, fleet)
        tracked._model, tracked._routes, tracked._trip = model, routes, trip
        return tracked

    def carry_over(self, old: "TrackedVehicle") -> None:
        """For a vehicle that was learned again from `old`'s trips: take what no trip holds.

        If trips were erased, the caller must then erase them from `round`.
        """
        self._round = old.round.copy() if old.round else None
        if self._round:  # It may name places that are gone.
            self._round.progress.prediction = None
        self.routes().halting = old.routes().halting
        if self.trip and old.trip:
            self.trip.announced, self.trip.bands = old.trip.announced, old.trip.bands

    @property
    def model(self) -> Vehicle:
        return self._model or self.load_model()

    @property
    def has_loaded_model(self) -> bool:
        return self._model is not None

    @property
    def has_loaded_trip(self) -> bool:
        return self._trip is not None

    @property
    def has_changed_model(self) -> bool:
        return self._model is not None and self._model.is_changed

    def load_model(self, copy: Read | None = None) -> Vehicle:
        """`copy` gives the same parts as `read_model`, if they are already at hand."""
        spec, read = self._fleet.spec, copy or self._read_model
        stored = Vehicle.load(self.vehicle_id, spec, read) if read else None
        self._model = stored or Vehicle(self.vehicle_id, spec, self._first_place_id)
        return self._model

    def routes(self) -> Routes:
        if self._routes is None:
            self._routes = Routes.load(self._read_track) if self._read_track else Routes()
        return self._routes

    @property
    def trip(self) -> OpenTrip | None:
        """The trip that fixes now belong to."""
        if not self._is_trip_loaded:
            self._trip, self._is_trip_loaded = OpenTrip.load(cast(Read, self._read_track)), True
        return self._trip

    @property
    def round(self) -> Round | None:
        """Its plans. None if it has never had one."""
        if not self._is_round_loaded:
            self._round, self._is_round_loaded = Round.load(cast(Read, self._read_track)), True
        return self._round

    @property
    def memory_bytes(self) -> int:
        return (
            (0 if self._model is None else self._model.memory_bytes)
            + (0 if self._routes is None else self._routes.memory_bytes)
            + (0 if self._trip is None else self._trip.memory_bytes)
            + (0 if self._round is None else self._round.memory_bytes)
        )

    def apply(
        self, event: TripEvent, tally: Counter[str]
    ) -> Prediction | Regret | Rejection | None:
        """Predict a start or learn an end. None means that it was dropped, and `tally` says why."""
        model, en_route, stops = self.model, self._fleet.en_route, self._fleet.stops
        before = stops.before(model) if self._fleet.watches_stops else None
        result = model.apply(event, tally)
        if not isinstance(result, dict):
            pass
        elif event.kind is Kind.END:
            en_route.finish(self.trip, event, cast(Regret, result), model, self.routes())
            self.drop_lines()
        else:
            prediction = cast(Prediction, result)
            en_route.annotate(prediction, model, self.routes(), event)
            if (self._fleet.follows_trips or before) and self._is_under_way(event.time_us):
                if self._fleet.follows_trips:
                    self._replace_trip(en_route.begin(event, prediction, model, self.routes()))
                elif self.trip is not None:
                    self._replace_trip(None)
                if before:
                    self._told += stops.started(self, event, prediction, before)
        if before and event.kind is Kind.END:
            regret = cast(Regret, result) if isinstance(result, dict) else None
            self._told += stops.ended(self, event, regret, before)
        if self.trip is not None and not self._is_under_way(self.trip.start_us):
            self._replace_trip(None)
        return result

    def drop_lines(self) -> None:
        """The next update draws them again. Call when a route is learned during another trip."""
        if self.trip is not None:
            self.trip.prepared = None

    def add_plan(self, plan: Plan, tally: Counter[str]) -> None:
        """It comes into force with the first event at or after its time."""
        round_ = self._round = self.round or Round()
        if not round_.add(plan):
            tally["outdated_plans"] += 1

    def take_told(self) -> list[Told]:
        """The stop events since the last call."""
        told, self._told = self._told, []
        return told

    def follow(self, fix: Fix, tally: Counter[str]) -> Update | None:
        """An update, if the fix belongs to the open trip and one is due."""
        updates = self.follow_all(rows_of([fix]), tally)
        return updates[0][1] if updates else None

    def follow_all(self, fixes: Rows[FixRow], tally: Counter[str]) -> list[tuple[Fix, Update]]:
        """The same for several fixes at once. Each update comes with the fix that it is made at."""
        trip, updates, outside = self.trip, list[tuple[Fix, Update]](), len(fixes)
        if trip is not None:
            stops = self._fleet.stops
            revise = stops.plan_updates(self) if stops.follows_plans else None
            updates, outside = self._fleet.en_route.follow(trip, fixes, self.routes, revise)
            if updates and self._fleet.watches_stops:
                self._told += stops.followed(trip, updates)
        if outside:
            tally["parked_fixes"] += outside
        return updates

    def unload_learned(self, read: Read) -> None:
        """Free the model and the routes, which a trip needs only at its start and its end.

        They must be stored as they are, and `read` gives their parts.
        """
        self._model = self._routes = None
        self._read_model = self._read_track = read

    def latest_prediction(self) -> Prediction | None:
        if prediction := self.model.latest_prediction():
            self._fleet.en_route.annotate(prediction, self.model, self.routes())
            published = self.round.progress.prediction if self.round else None
            if published and published["event_id"] == prediction["event_id"]:
                return deepcopy(published)
        return prediction

    def parked(self, now_us: int) -> Parked | None:
        """Where it stands, and when it will leave. None while it drives, and before any trip."""
        return self._fleet.stops.parked(self, now_us)

    def what_if(self, start: TripEvent) -> Prediction:
        """The prediction that this start would get. Nothing is remembered of it."""
        prediction = self.model.what_if(start)
        self._fleet.en_route.annotate(prediction, self.model, self.routes(), start)
        if self._fleet.stops.follows_plans and self.round:
            round_ = self.round.copy()
            round_.depart(start.time_us)
            self._fleet.stops.plan_start(self, round_, start, prediction, None)
        return prediction

    def changed_model_parts(self) -> dict[bytes, bytes | None]:
        """What to write since the last call. None deletes a part."""
        return self._model.changed_parts() if self._model else {}

    def changed_track_parts(self) -> dict[bytes, bytes | None]:
        """Likewise, for the routes, the open trip and the round."""
        changed: dict[bytes, bytes | None] = dict.fromkeys(self._deleted_parts)
        self._deleted_parts.clear()
        for piece in (self._routes, self._trip, self._round):
            if piece is not None:
                changed.update(piece.changed_parts())
        return changed

    def _is_under_way(self, start_us: int) -> bool:
        """Of overlapping trips, fixes belong to the one that began last."""
        latest = self.model.open_trip()
        return latest is not None and latest.start_us == start_us

    def _replace_trip(self, trip: OpenTrip | None) -> None:
        if self.trip is not None:
            self._deleted_parts += self.trip.parts_to_delete()
        self._trip = trip
