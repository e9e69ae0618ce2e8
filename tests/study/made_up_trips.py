"""Small trip tables whose right answers can be worked out on paper."""

import numpy as np

from tripcast.trips.table import TripTable

HOME, WORK, SHOP = (57.70, 11.97), (57.75, 12.05), (57.65, 11.90)
NO_POSITION = (np.nan, np.nan)
_FIRST_S = 1_700_000_000


def drive(stops, vehicle="car", every_s=43_200, duration_s=600, distance_m=np.nan, starts=None):
    """A trip from each stop to the next."""
    count = len(stops) - 1
    start_s = _FIRST_S + every_s * np.arange(count)
    start_lat, start_lon = np.array(starts or stops[:-1], float).T
    end_lat, end_lon = np.array(stops[1:], float).T
    return TripTable(
        vehicle_id=np.array([vehicle] * count, object),
        trip_id=np.array([f"t{number}" for number in range(count)], object),
        start_us=start_s * 1_000_000,
        end_us=(start_s + np.array(duration_s)) * 1_000_000,
        start_offset_s=np.zeros(count, np.int64),
        end_offset_s=np.zeros(count, np.int64),
        start_lat=start_lat,
        start_lon=start_lon,
        end_lat=end_lat,
        end_lon=end_lon,
        distance_m=np.zeros(count) + distance_m,
    )


def commute(trips, home=HOME, work=WORK, **options):
    return drive([(home, work)[stop % 2] for stop in range(trips + 1)], **options)


def one_offs(count):
    """Stops a kilometre apart, far from the named ones."""
    return [(50 + 0.01 * number, 5.0) for number in range(count)]


def fleet(*vehicles):
    columns = [name for name, cells in vars(vehicles[0]).items() if isinstance(cells, np.ndarray)]
    return TripTable(
        **{name: np.concatenate([getattr(each, name) for each in vehicles]) for name in columns}
    )
