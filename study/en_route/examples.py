"""Gather what fitting learns from: moments of real trips, as the model saw them, and the ends."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...model.en_route.model import EnRouteModel
from ...model.en_route.prepared import PreparedTrip
from ...model.en_route.routes import Routes
from ...model.en_route.scored import candidates_now
from ...model.en_route.scoring.candidates import FIRST_POINT, HIT_RADIUS_M, NEW, OTHER
from ...model.en_route.scoring.features import AT_X, AT_Y, Scene, scene_at
from ...model.en_route.scoring.networks import EnRouteWeights
from ...model.en_route.targets import scene_of_targets
from ...model.en_route.zones import Zones
from ...model.geo import chord2_of, to_point, to_points
from ...model.predictors.plane import to_plane
from ...model.settings import ModelSettings
from ...schemas.times import SECOND_US
from .replay import Drive, Log, replay

# Features lie within ±5, and are kept as bytes in steps of this size.
FEATURE_STEP = np.float32(1 / 25)
_WITHOUT_ROUTES = 0.08


class Truth(NamedTuple):
    """How a moment's trip turned out. `say` is the scene's."""

    say: float
    end_x: float
    end_y: float
    left_s: float
    left_m: float
    elapsed_s: float


@dataclass(frozen=True)
class EnRouteExamples:
    """Moment `i` has candidates `firsts[i]` to `firsts[i + 1]`, and row `i` of `truths`.

    A moment's `labels` add up to 1, over the candidates by its end or else on NEW or OTHER.
    """

    features: NDArray[np.int8]
    outlines: NDArray[np.float32]
    labels: NDArray[np.float32]
    firsts: NDArray[np.int64]
    truths: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.truths)

    @property
    def shares(self) -> NDArray[np.float64]:
        """How much of its trip's duration had passed at each moment."""
        truths = Truth(*self.truths.T)
        return np.asarray(truths.elapsed_s / (truths.elapsed_s + truths.left_s))

    def scene(self, moment: int) -> Scene:
        rows = slice(self.firsts[moment], self.firsts[moment + 1])
        outline = self.outlines[rows].astype(np.float64)
        return Scene(self.features[rows] * FEATURE_STEP, outline, self.truths[moment, 0])

    @classmethod
    def of(cls, moments: Iterable[tuple[Any, Any, Any, Truth]]) -> Self | None:
        """From what `record` gives. None if that is nothing."""
        columns = list(zip(*moments, strict=True))
        if not columns:
            return None
        *rows, truths = columns
        firsts = np.cumsum([0, *map(len, rows[0])])
        features, outlines, labels = map(np.concatenate, rows)
        return cls(features, outlines, labels, firsts, np.array(truths))


class TargetExamples(NamedTuple):
    """Points that a plan might name: at each moment the trip's true end, and a decoy.

    A decoy is the end of another of the vehicle's trips, so that it is as familiar as a true one.
    """

    features: NDArray[np.int8]
    outlines: NDArray[np.float32]
    is_true: NDArray[np.bool_]
    left_s: NDArray[np.float64]
    left_m: NDArray[np.float64]

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def record(
    log: Log,
    settings: ModelSettings,
    zones: Zones,
    moments: int,
    random: np.random.Generator,
    targets: list[TargetExamples],
) -> Iterable[tuple[Any, Any, Any, Truth]]:
    """This many moments of each trip, spread over its duration, so that each trip weighs alike.

    `targets` gets those moments too, and the start of every third trip.
    """
    ends = to_points(*np.array([route.fixes[["lat", "lon"]][-1].tolist() for route in log]).T)
    own_targets = []
    silent = settings.model_copy(update={"update_interval_s": 86_400})
    for drive in replay(log, settings, EnRouteModel(silent, EnRouteWeights.zeros(), zones)):
        times_us = drive.route.fixes["time_us"]
        shares = (np.arange(moments) + random.random()) / moments
        chosen_us = times_us[0] + shares * (times_us[-1] - times_us[0])
        if random.random() < 1 / 3:
            own_targets += _targets(drive, zones, ends, random)
        for stop in np.searchsorted(times_us, chosen_us, "right").tolist():
            drive.follow(stop)
            if drive.trip.path.progress.time_ms > 0 and (moment := _moment(drive, zones)):
                yield moment
                own_targets += _targets(drive, zones, ends, random)
    if own_targets:
        targets.append(TargetExamples.joined(own_targets))


def _targets(
    drive: Drive, zones: Zones, ends: NDArray[Any], random: np.random.Generator
) -> list[TargetExamples]:
    trip, last = drive.trip, drive.fixes[-1]
    if trip.plane is None:
        return []
    end = np.array(to_point(last.lat, last.lon))
    others = ends[((ends - end) ** 2).sum(axis=1) > chord2_of(HIT_RADIUS_M)]
    spots = np.array([end, others[random.integers(len(others))]] if len(others) else [end])
    # A fleet that sends no fixes has plans too, and no routes.
    if random.random() < _WITHOUT_ROUTES:
        fixed = trip.narrow_candidates, trip.start.habits, trip.plane
        prepared = PreparedTrip(*fixed, (0.0, 0.0), 0, Routes(), zones)
    else:
        prepared = trip.prepared_for(trip.path.first_point, drive.vehicle.routes, zones)
    features, outline, _ = scene_of_targets(trip, prepared, spots)
    left_s, left_m = _left(drive, *to_plane(trip.plane, to_point(last.lat, last.lon)))
    found = TargetExamples(
        np.rint(features / FEATURE_STEP).astype(np.int8),
        outline.astype(np.float32),
        np.arange(len(spots)) == 0,
        np.full(len(spots), left_s),
        np.full(len(spots), left_m),
    )
    return [found]


def _left(drive: Drive, end_x: float, end_y: float) -> tuple[float, float]:
    """The seconds and the metres."""
    trip, now = drive.trip, drive.trip.path.progress
    left_s = (drive.fixes[-1].time_us - trip.start_us) / SECOND_US - now.time_ms / 1000
    straight_m = math.hypot(end_x - now.x, end_y - now.y)
    return left_s, max(drive.route.distance_m - now.travelled_m, straight_m)


def _moment(drive: Drive, zones: Zones) -> tuple[Any, Any, Any, Truth] | None:
    trip, last, now = drive.trip, drive.fixes[-1], drive.trip.path.progress
    if trip.plane is None:
        return None
    prepared = trip.prepared_for(trip.path.first_point, drive.vehicle.routes, zones)
    candidates = candidates_now(trip.row, prepared)
    scene = scene_at(prepared.lines(), trip.path.points(), candidates, trip.start.habits)
    end = to_point(last.lat, last.lon)
    x, y = to_plane(trip.plane, end)
    misses_m = np.hypot(scene.outline[:, AT_X] - x, scene.outline[:, AT_Y] - y)
    labels = (misses_m <= HIT_RADIUS_M) * np.exp(-((misses_m / 100) ** 2))
    labels[:FIRST_POINT] = 0
    if not labels.any():
        history = drive.vehicle.model.history
        chords2 = sum(
            (history[f"end_{axis}"] - at) ** 2 for axis, at in zip("xyz", end, strict=True)
        )
        labels[OTHER if np.any(chords2 <= chord2_of(HIT_RADIUS_M)) else NEW] = 1
    return (
        np.rint(scene.features / FEATURE_STEP).astype(np.int8),
        scene.outline.astype(np.float32),
        (labels / labels.sum()).astype(np.float32),
        Truth(scene.say, x, y, *_left(drive, x, y), now.time_ms / 1000),
    )
