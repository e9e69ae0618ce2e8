"""A model's settings, in the forms that its vehicles need. Built once per process."""

from collections import Counter
from collections.abc import Callable
from pkgutil import resolve_name

import numpy as np
import orjson
import xxhash

from tripcast.model.en_route.settings import EnRouteSettings
from tripcast.model.jit.compiling import announcing
from tripcast.model.predictors.counts.serving import MODULES
from tripcast.model.predictors.protocol import HistoryPredictor
from tripcast.model.predictors.registry import (
    COUNT_PREDICTORS,
    HISTORY_PREDICTORS,
    REGRET_PREDICTOR,
)
from tripcast.model.settings import ModelSettings
from tripcast.model.state import patches
from tripcast.model.state.memory import State
from tripcast.model.state.records import RULES
from tripcast.model.state.tables import measure
from tripcast.schemas.errors import UnusableInputError
from tripcast.schemas.events import Kind, TripEvent
from tripcast.schemas.times import DAY_US, HOUR_US, SECOND_US

_COMPILING = "compiling the model, which takes a minute or so; later runs start at once"
_NOT_IN_VERSION = {"weights_file", *EnRouteSettings.model_fields}
# The others, and the weights, can change under a running fleet: they only affect what comes next.
_STATE_SETTINGS = (
    *("places", "predictor", "eps_m", "min_points", "radius_fraction", "source_ratio"),
    *("expiry_days", "prior", "max_open_trips", "max_history_trips", "max_places"),
    *("max_lone_points", "max_centroids"),
)


class ModelSpec:
    def __init__(self, settings: ModelSettings) -> None:
        self.settings = settings
        self.history_predictor: HistoryPredictor | None = None
        counting = settings.predictor
        if settings.predictor in HISTORY_PREDICTORS:
            self.history_predictor = resolve_name(HISTORY_PREDICTORS[settings.predictor])(settings)
            counting = REGRET_PREDICTOR
        elif settings.weights_file:
            raise UnusableInputError(
                f"the {settings.predictor} predictor takes no weights; leave out --weights-file"
            )
        own = self.history_predictor
        self.predictor_state_size = own.state_size if own else 0
        memo_size = own.memo_size if own else 0

        self.name = f"{settings.places}+{settings.predictor}"
        self.regret_name = f"{settings.places}+{counting}"
        # As floats, so that 100 and 100.0 are one version.
        values = {
            name: float(value) if ModelSettings.model_fields[name].annotation is float else value
            for name, value in settings.model_dump(exclude=_NOT_IN_VERSION).items()
        }
        self.version = f"{_digest([values, own.fingerprint if own else None]):016x}"
        self.state_settings: dict[str, str | int | float] = {
            name: values[name] for name in _STATE_SETTINGS
        }
        self.state_digest = _digest([self.state_settings, self.predictor_state_size, memo_size])
        # One end can remove every place, and each that its promotions create.
        self.change_log_rows = settings.max_places + 6 * settings.min_points + 3

        number = COUNT_PREDICTORS.index(counting)
        values |= {
            "grows_discs": settings.places == "v2",
            "predictor": number,
            "counts_rounds": getattr(MODULES[number], "COUNTS_ROUNDS", False),
            "expiry_us": round(settings.expiry_days * DAY_US),
            "min_trip_us": round(settings.min_trip_seconds * SECOND_US),
            "max_trip_us": round(settings.max_trip_hours * HOUR_US),
            "max_age_us": round(settings.max_age_days * DAY_US),
            "memo_size": memo_size,
        }
        self.rules = np.array([tuple(values[name] for name in RULES.names or ())], RULES)

    def warm_up(self, notify: Callable[[str], None]) -> None:
        """Load every kernel now, so that no event waits for the compiler."""
        from tripcast.model.vehicle import Vehicle  # It imports this module.

        vehicle, tally = Vehicle("warm-up", self), Counter[str]()
        # Far apart in time and space, so that no setting makes these trips too short.
        step_us = (round(self.settings.min_trip_seconds) + 1) * SECOND_US
        with announcing(lambda: notify(_COMPILING)):
            measure(self.rules, State.new(self.rules, self.predictor_state_size, 0).buffer)
            for step in range(1, 9):
                kind, lon = Kind(1 - step % 2), step // 2 % 2 * 180
                event = TripEvent(kind, "warm-up", None, step * step_us, 0, 0, lon)
                vehicle.is_stale(event)
                vehicle.awaits_end(event)
                vehicle.apply(event, tally)
            vehicle.place_ids_at([0], [0])
            patches.between(bytearray(8), bytearray(8))


def _digest(value: object) -> int:
    return xxhash.xxh3_64_intdigest(orjson.dumps(value, option=orjson.OPT_SORT_KEYS))
