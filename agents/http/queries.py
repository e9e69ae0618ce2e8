"""The worker's HTTP routes: questions about a vehicle, health and metrics."""

import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable

import aiohttp
import orjson
from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from yarl import URL

from ...model.state.envelope import CorruptStateError
from ...model.tracking import TrackedVehicle
from ...schemas.dead_letters import Reason, RefusedError
from ...schemas.events import Kind, TripEvent
from ...schemas.validation import EventValidator
from ...streams.engine.clocks import with_true_times
from ...streams.kafka.partitioning import PARTITIONERS, partition_for
from ...streams.state.store import StoreError
from ...web.access import AccessSettings, guard
from ..partitions.partition import Partition
from ..worker import Worker
from .openapi import description

_FORWARDED = "X-Tripcast-Forwarded"
# In which of its partitions the owner is to look.
_PARTITIONS = "X-Tripcast-Partitions"
_UNKNOWN = orjson.dumps({"error": "no such vehicle"})
_VEHICLE = "/vehicles/{vehicle_id:[^/]+}"
_TEN_YEARS_US = 10 * 365 * 86_400 * 10**6

Question = Callable[[TrackedVehicle], object]


class Queries:
    """Answers from committed state, or passes the question to the vehicle's owner."""

    def __init__(self, worker: Worker, access: AccessSettings) -> None:
        self._worker = worker
        self._access = access
        self._validator = EventValidator(worker.shared.rules.events)
        self._peers: aiohttp.ClientSession

    def application(self) -> web.Application:
        probes = "/healthz", "/readyz"
        app = web.Application(middlewares=[guard(self._access, probes), _ascii_addresses_only])
        app.cleanup_ctx.append(self._peer_session)
        routes: dict[str, Handler] = {
            "/healthz": self._health,
            "/readyz": self._readiness,
            "/metrics": self._metrics,
            "/openapi.json": self._description,
            f"{_VEHICLE}/places": self._places,
            f"{_VEHICLE}/prediction": self._prediction,
            f"{_VEHICLE}/trip": self._trip,
            f"{_VEHICLE}/stop": self._stop,
            f"{_VEHICLE}/what-if": self._what_if,
        }
        app.add_routes(web.get(path, handler) for path, handler in routes.items())
        return app

    async def _health(self, request: web.Request) -> web.Response:
        return _json({"status": "alive"})

    async def _readiness(self, request: web.Request) -> web.Response:
        if not self._worker.is_ready:
            return _error(503, "the worker is joining the group, recovering or warming up")
        return _json({"status": "ready", "partitions": sorted(self._worker.partitions)})

    async def _metrics(self, request: web.Request) -> web.Response:
        body = generate_latest(self._worker.shared.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _description(self, request: web.Request) -> web.Response:
        return _json(description())

    async def _places(self, request: web.Request) -> web.Response:
        return await self._answer(
            request,
            lambda vehicle: {
                "vehicle_id": request.match_info["vehicle_id"],
                "trips_seen": vehicle.model.trips_seen,
                "places": vehicle.model.places(),
            },
        )

    async def _prediction(self, request: web.Request) -> web.Response:
        return await self._answer(request, TrackedVehicle.latest_prediction)

    async def _trip(self, request: web.Request) -> web.Response:
        return await self._answer(request, _trip_under_way)

    async def _stop(self, request: web.Request) -> web.Response:
        try:
            now = self._imagined_start(request)
        except RefusedError as refused:
            return _error(400, refused.rejection.message)
        return await self._answer(
            request,
            lambda vehicle: {"vehicle_id": now.vehicle_id, "parked": vehicle.parked(now.time_us)},
        )

    async def _what_if(self, request: web.Request) -> web.Response:
        try:
            start = self._imagined_start(request)
        except RefusedError as refused:
            return _error(400, refused.rejection.message)

        def predict(vehicle: TrackedVehicle) -> object:
            if "time" not in request.query and (offset_s := vehicle.model.utc_offset_s) is not None:
                start.utc_offset_s = offset_s
            return vehicle.what_if(start)

        return await self._answer(request, predict)

    def _imagined_start(self, request: web.Request) -> TripEvent:
        query, validator = request.query, self._validator
        moment = query.get("time", str(time.time()))
        # An unescaped "+" in the offset arrives as a space.
        fields = {
            "time": moment[:11] + moment[11:].replace(" ", "+"),
            "lat": query.get("lat"),
            "lon": query.get("lon"),
        }
        latest_us = time.time_ns() // 1000 + _TEN_YEARS_US
        vehicle_id = validator.vehicle_id(request.match_info)
        start = validator.trip_event(Kind.START, vehicle_id, fields, latest_us)
        if math.isnan(start.lat) and ("lat" in query or "lon" in query):
            raise RefusedError(
                Reason.BAD_POSITION,
                "lat and lon must both be decimal degrees; leave both out for the previous end",
            )
        return start

    async def _answer(self, request: web.Request, ask: Question) -> web.Response:
        """Look for the vehicle in the likeliest partition first. Any doubt on the way is a 503."""
        vehicle_id = request.match_info["vehicle_id"]
        asked = request.headers.get(_PARTITIONS, "").split(",")
        if all(each.isascii() and each.isdecimal() and len(each) < 6 for each in asked):
            groups = [[int(each)] for each in asked]
        else:
            groups = self._where_to_look(vehicle_id)
        for numbers in groups:
            if len(numbers) == 1 and (partition := self._worker.partitions.get(numbers[0])):
                reply = await self._look_up(partition, vehicle_id, ask)
            else:
                reply = await self._forward(request, numbers)
            if reply.body != _UNKNOWN:
                return reply
        return _reply(_UNKNOWN, 404)

    def _where_to_look(self, vehicle_id: str) -> list[list[int]]:
        """Each group is one partition of this worker's, or any number of one other worker's."""
        worker, shared = self._worker, self._worker.shared
        learned = [each.partitioners for each in worker.partitions.values()]
        votes = Counter(name for fitting in learned for name in fitting or ())
        ranked = sorted(PARTITIONERS, key=lambda n: (-votes[n], n != shared.kafka.partitioner))
        homes = (partition_for(vehicle_id.encode(), shared.partitions, name) for name in ranked)
        groups: dict[int | str, list[int]] = {number: [number] for number in homes}
        if not votes or [] in learned:  # The producers may have a partitioner of their own.
            for number in sorted(set(range(shared.partitions)) - groups.keys()):
                owner = None if number in worker.partitions else self._owner_of(number)
                groups.setdefault(owner or number, []).append(number)
        return list(groups.values())

    async def _look_up(self, partition: Partition, vehicle_id: str, ask: Question) -> web.Response:
        async with partition.lock:
            if partition.engine is None:
                return _error(503, f"partition {partition.number} is recovering")
            try:
                vehicle = self._worker.vehicles.committed(vehicle_id, partition.number)
                if vehicle is None:
                    return _reply(_UNKNOWN, 404)
                answer = ask(vehicle.tracked)
                # A what-if brings a time of its own.
                if vehicle.metadata.clock_error_min and ask in _ABOUT_ITS_EVENTS:
                    answer = with_true_times(answer, vehicle.metadata.clock_error_min)
            except (StoreError, CorruptStateError):
                return _error(503, f"partition {partition.number} cannot be read")
        return _error(404, "it has no prediction yet") if answer is None else _json(answer)

    def _owner_of(self, partition: int) -> str | None:
        return self._worker.app.owner_url(self._worker.shared.kafka.input_topics[0], partition)

    async def _forward(self, request: web.Request, partitions: list[int]) -> web.Response:
        partition = partitions[0]
        owner = self._owner_of(partition)
        if owner is None or not self._worker.is_in_group or _FORWARDED in request.headers:
            return _error(503, f"partition {partition} is between owners")
        try:
            async with self._peers.get(
                URL(owner.rstrip("/") + request.rel_url.raw_path_qs, encoded=True),
                headers=self._access.authorization
                | {_FORWARDED: "1", _PARTITIONS: ",".join(map(str, partitions))},
                allow_redirects=False,
            ) as reply:
                if (
                    reply.status in (200, 400, 404, 503)
                    and reply.content_type == "application/json"
                ):
                    return _reply(await reply.read(), reply.status)
                problem = f"answers {reply.status}"
        except (aiohttp.ClientError, TimeoutError):
            problem = "does not answer"
        return _error(503, f"the owner of partition {partition}, at {owner}, {problem}")

    async def _peer_session(self, app: web.Application) -> AsyncIterator[None]:
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=5)) as self._peers:
            yield


def _trip_under_way(vehicle: TrackedVehicle) -> object:
    is_driving = vehicle.model.open_trip() is not None
    return {
        "vehicle_id": vehicle.vehicle_id,
        "status": "driving" if is_driving else "parked",
        "prediction": vehicle.latest_prediction() if is_driving else None,
        "update": vehicle.trip.latest_update if vehicle.trip is not None else None,
    }


_ABOUT_ITS_EVENTS = TrackedVehicle.latest_prediction, _trip_under_way


@web.middleware
async def _ascii_addresses_only(request: web.Request, handler: Handler) -> web.StreamResponse:
    if not request.raw_path.isascii():
        return _error(400, "percent-encode the vehicle id as UTF-8")
    return await handler(request)


def _error(status: int, message: str) -> web.Response:
    return _reply(orjson.dumps({"error": message}), status)


def _json(answer: object) -> web.Response:
    return _reply(orjson.dumps(answer), 200)


def _reply(body: bytes, status: int) -> web.Response:
    headers = {"Retry-After": "1"} if status == 503 else {}
    return web.Response(body=body, status=status, content_type="application/json", headers=headers)
