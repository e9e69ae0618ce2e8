"""What the context predictor stores for each vehicle."""

from typing import Annotated

from ....jit.rows import Floats, Row
from ...state.sections import SectionSchema
from .calibration import CORRECTION_SIZE
from .features import OUTCOME_FEATURES

_PerFeature = Annotated[Floats, ("f8", (OUTCOME_FEATURES,))]
_Correction = Annotated[Floats, ("f8", (CORRECTION_SIZE,))]


class Adaptation(Row):
    """A vehicle's own weights, and its correction to each claim. Zeros change nothing."""

    weights: _PerFeature
    squared_gradients: _PerFeature
    hit: _Correction
    area: _Correction
    new_place: _Correction


class Claims(Row):
    """What the fleet's weights claimed of an open trip, to be checked at its end."""

    hit_log_odds: float
    area_log_odds: float
    new_place_log_odds: float
    area_lat: float
    area_lon: float


SECTION = SectionSchema("context", 1, per_vehicle=Adaptation, per_open_trip=Claims)
