import numpy as np
import pytest

from tests.study.made_up_trips import HOME, NO_POSITION, WORK, commute, drive, fleet
from tripcast.model import ModelSettings
from tripcast.schemas.errors import UnusableInputError
from tripcast.study.filters import lengths_m, require_vehicles, select
from tripcast.study.settings import StudySettings
from tripcast.trips.reading import read_trips
from tripcast.trips.settings import FileSettings


def selected(file, model=None, **settings):
    return select(file, StudySettings(**settings), model or ModelSettings())


def removed(selection):
    return {each.name: (each.trips, each.vehicles) for each in selection.removals}


@pytest.fixture
def mixed():
    return fleet(
        commute(
            80,
            vehicle="kept",
            distance_m=[99.9] * 3 + [100] * 77,
            duration_s=[239] * 5 + [240] * 75,
        ),
        commute(40, vehicle="new"),
        commute(35, vehicle="rare", every_s=2 * 86_400),
        commute(7, vehicle="parked", work=HOME),
    )


def test_each_filter_accounts_for_what_it_removed(mixed):
    selection = selected(mixed)
    assert removed(selection) == {
        "short_distance": (10, 1),
        "short_time": (2, 0),
        "short_history": (40, 1),
        "rarely_driven": (35, 1),
        "min_trips": (0, 0),
    }
    assert [(trips.vehicle_id[0], len(trips)) for trips in selection.vehicles] == [("kept", 75)]
    assert "only 1 of 4 vehicles" in selection.warning()
    assert "--filter none" in selection.warning()


def test_no_filter_still_asks_for_min_trips(mixed):
    selection = selected(mixed, filter="none", min_trips=40)
    assert removed(selection) == {"min_trips": (42, 2)}
    assert "--filter" not in selection.warning()
    assert selected(mixed, filter="none", min_trips=1).warning() is None


def test_trips_that_a_worker_would_skip_are_left_out(mixed):
    model = ModelSettings(min_trip_metres=50, min_trip_seconds=240)
    selection = selected(mixed, model, filter="none", min_trips=1)
    assert removed(selection) == {"min_trip_metres": (7, 1), "min_trip_seconds": (5, 0)}


def test_nothing_left_names_the_way_out():
    with pytest.raises(UnusableInputError, match="--filter none or lower --min-trips"):
        require_vehicles(selected(commute(5)))
    with pytest.raises(UnusableInputError, match="no complete trip"):
        require_vehicles(selected(commute(5).take(slice(0))))


def test_length_is_the_files_or_the_straight_line_from_the_last_known_position():
    north = HOME[0] + 0.01, HOME[1]
    trips = drive(
        [WORK, HOME, north, HOME], starts=[NO_POSITION] * 3, distance_m=[np.nan, np.nan, 5000]
    )
    assert lengths_m(trips) == pytest.approx([np.nan, 1111.95, 5000], abs=0.01, nan_ok=True)


def test_one_ved_car_passes_the_papers_filter(ved_trips):
    selection = selected(read_trips(ved_trips, FileSettings(), print))
    assert len(selection.vehicles) == 1
    assert selection.trips + sum(each.trips for each in selection.removals) == 32_552
