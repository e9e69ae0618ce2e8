"""The model's settings, as kernels read them."""

from ...jit.rows import Row


class Params(Row):
    """Never stored. A field is the `ModelSettings` field of its name, or that in microseconds."""

    eps_m: float
    radius_fraction: float
    source_ratio: float
    prior: float
    min_trip_metres: float
    min_points: int
    refit_divisor: int
    expiry_us: int
    min_trip_us: int
    max_trip_us: int
    max_age_us: int
    max_open_trips: int
    max_history_trips: int
    max_places: int
    max_lone_points: int
    max_centroids: int
    place_finder: int  # Its number in `places.finders.MODULES`.
    count_predictor: int  # Its number in `counts.serving.MODULES`.
    counts_rounds: int  # 1 if that predictor reads the table of rounds.
