"""The figures that the paper gives for its own fleet, whose data is not public."""

from ..per_vehicle.measures import Key

VEHICLES, TRIPS = 473, 74_453
VEHICLES_READ, TRIPS_READ = 716, 134_756

_ROWS = {
    ("driving", "trip"): {"distance_km": 15.57, "duration_min": 17.05},
    ("places", "offline"): {"count": 15.5, "in_place": 0.754},
    ("places", "v1"): {"count": 13.6, "in_place": 0.641}
    | {"ami": 0.953, "ari": 0.947, "v_measure": 0.963}
    | {"ami_min": 0.835, "ari_min": 0.739, "v_measure_min": 0.869},
    ("places", "v2"): {"count": 13.2, "in_place": 0.647}
    | {"ami": 0.931, "ari": 0.925, "v_measure": 0.945}
    | {"ami_min": 0.631, "ari_min": 0.452, "v_measure_min": 0.687},
    ("accuracy", "offline"): {"all": 0.3615, "in_place": 0.5622},
    ("accuracy", "v1+bayes"): {"all": 0.3751, "in_place": 0.5605},
    ("accuracy", "v2+bayes"): {"all": 0.3826, "in_place": 0.5612},
    ("accuracy", "v1+expert"): {"all": 0.3722, "in_place": 0.5561},
    ("accuracy", "v2+expert"): {"all": 0.3805, "in_place": 0.5584},
}
PUBLISHED: dict[Key, float] = {
    (section, subject, name): value
    for (section, subject), row in _ROWS.items()
    for name, value in row.items()
}
# The models whose accuracy the paper reports.
MODELS = tuple(subject for section, subject in _ROWS if section == "accuracy")
