"""A model's settings, in the forms that its vehicles need."""

from collections.abc import Callable, Mapping
from pkgutil import resolve_name

import orjson
import xxhash

from ..jit.ahead import compile_ahead
from ..jit.rows import Rows
from ..schemas.errors import UnusableInputError
from ..schemas.times import DAY_US, HOUR_US, SECOND_US
from .places import finders
from .predictors.counts import serving
from .predictors.counts.predictor import CountPredictor
from .predictors.own import OwnPredictor
from .predictors.protocol import Predictor
from .registry import (
    COUNT_PREDICTORS,
    HISTORY_PREDICTORS,
    REGRET_PREDICTOR,
    is_own,
    short_name,
    stored_name,
)
from .settings import EnRouteSettings, ModelSettings
from .state.params import Params
from .state.upgrading import check_versions, format_1_versions
from .steps.learner import Learner

_COMPILING = "compiling the model, which takes up to a minute; later runs start at once"
# Interpreting this many events takes less time than compiling does.
_FEW_EVENTS = 600
_NOT_IN_VERSION = {"weights_file", *EnRouteSettings.model_fields}
# The others, and the weights, can change under a running fleet: they only affect what comes next.
_STATE_SETTINGS = (
    *("places", "predictor", "eps_m", "min_points", "radius_fraction", "source_ratio"),
    *("expiry_days", "prior", "max_open_trips", "max_history_trips", "max_places"),
    *("max_lone_points", "max_centroids"),
)
# Format 1 put the sizes of the predictor's state in the digest. They stay in it, as constants.
_FORMAT_1_SIZES = {"context": (101, 5)}


class ModelSpec:
    """What all vehicles of one model share. Build it once per process.

    `predictor` takes the place of the one that the settings name, as when weights are fitted.
    """

    def __init__(self, settings: ModelSettings, predictor: Predictor | None = None) -> None:
        self.settings = settings
        reads_history = settings.predictor in HISTORY_PREDICTORS
        if settings.weights_file and not reads_history:
            raise UnusableInputError(
                f"the {settings.predictor} predictor takes no weights; leave out --weights-file"
            )
        counting = REGRET_PREDICTOR if reads_history else stored_name(settings.predictor)
        params = _params(settings, counting)
        if predictor is None and reads_history:
            predictor = resolve_name(HISTORY_PREDICTORS[settings.predictor])(settings)
        elif predictor is None and is_own(settings.predictor):
            predictor = OwnPredictor(settings.predictor)
        self.learner = Learner(params, predictor or CountPredictor(params))

        self.name = f"{settings.places}+{short_name(settings.predictor)}"
        self.regret_name = f"{settings.places}+{counting}"
        # As floats, so that 100 and 100.0 are one version.
        values = {
            name: float(value) if ModelSettings.model_fields[name].annotation is float else value
            for name, value in settings.model_dump(exclude=_NOT_IN_VERSION).items()
        }
        self.version = f"{_digest([values, self.learner.predictor.fingerprint]):016x}"
        self.state_settings: dict[str, str | int | float] = {
            name: values[name] for name in _STATE_SETTINGS
        } | {"predictor": stored_name(settings.predictor)}
        sizes = _FORMAT_1_SIZES.get(settings.predictor, (0, 0))
        self.state_digest = _digest([self.state_settings, *sizes])

    @property
    def section_versions(self) -> dict[str, int]:
        """The sections that vehicles are stored with. Keep these for `check_sections`."""
        return dict(self.learner.layout.versions)

    def check_sections(self, stored: Mapping[str, int]) -> None:
        """Raise a `TripcastError` if vehicles with these sections could not be opened.

        An empty mapping stands for state format 1, which did not name them.
        """
        check_versions(self.learner.layout, stored or format_1_versions(self.learner.layout))

    def warm_up(
        self,
        notify: Callable[[str], None],
        *exercises: Callable[[], object],
        events: int | None = None,
    ) -> None:
        """Load or compile every kernel now, so that no event waits for the compiler.

        Each of `exercises` calls further kernels, to be compiled at the same time. If the number
        of `events` to come is given and small, nothing is compiled: they are interpreted.
        """

        def exercise() -> None:
            for each in (self.learner.call_every_kernel, *exercises):
                each()

        if events is None or events > _FEW_EVENTS:
            compile_ahead(exercise, lambda: notify(_COMPILING))


def _params(settings: ModelSettings, counting: str) -> Rows[Params]:
    number = COUNT_PREDICTORS.index(counting)
    values = settings.model_dump() | {
        "place_finder": list(finders.MODULES).index(settings.places),
        "count_predictor": number,
        "counts_rounds": getattr(serving.MODULES[number], "COUNTS_ROUNDS", False),
        "expiry_us": round(settings.expiry_days * DAY_US),
        "min_trip_us": round(settings.min_trip_seconds * SECOND_US),
        "max_trip_us": round(settings.max_trip_hours * HOUR_US),
        "max_age_us": round(settings.max_age_days * DAY_US),
    }
    params = Params.zeros(1)
    params[0] = tuple(values[name] for name in Params.DTYPE.names or ())
    return params


def _digest(value: object) -> int:
    return xxhash.xxh3_64_intdigest(orjson.dumps(value, option=orjson.OPT_SORT_KEYS))
