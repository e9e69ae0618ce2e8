"""Which destination an update lists first, given the updates before it."""

import pytest

from tripcast.model.en_route.scoring.forecast import Ahead
from tripcast.model.en_route.steadying import Memory, steady


def listing(chances, remaining_m):
    """Place `n` lies `n` hundredths of a degree north, and has the `n`th chance unless it is 0."""
    places = sorted((n for n, chance in enumerate(chances) if chance), key=lambda n: -chances[n])
    ends = Ahead.zeros(len(places))
    for end, place in zip(ends, places, strict=True):
        end.place_id, end.lat, end.remaining_m = place, place / 100, remaining_m[place]
        end.chance = end.probability = end.hit_probability = chances[place]
        end.p10_s, end.p50_s, end.p90_s = 500, 600, 700
    return ends


def steadied(*updates, remaining_m=(1000, 1000, 1000), travelled_m=1000):
    memory, lists = Memory.zeros(1)[0], [listing(chances, remaining_m) for chances in updates]
    for number, ends in enumerate(lists, 1):
        steady(ends, memory, 30.0 * number, float(travelled_m))
    return lists


@pytest.mark.parametrize(
    ("updates", "picks"),
    [
        ([(0.5, 0.4), (0.42, 0.48)], [0, 0]),
        ([(0.5, 0.4), (0.35, 0.55)], [0, 1]),
        ([(0.5, 0.4), (0.35, 0.55), (0.55, 0.35), (0.7, 0.2)], [0, 1, 1, 0]),
        ([(0.5, 0.4, 0), (0.35, 0.55, 0), (0, 0.35, 0.55)], [0, 1, 2]),
        ([(0.1, 0.05), (0.05, 0.1), (0.1, 0)], [0, 1, 0]),
    ],
    ids=["a slim lead", "a clear one", "going back takes more", "going on does not", "gone"],
)
def test_the_pick_changes_only_for_a_clear_lead(updates, picks):
    assert [ends["place_id"][0] for ends in steadied(*updates)] == picks


@pytest.mark.parametrize("scale", [0.1, 1, 100])
def test_a_place_on_the_way_needs_a_longer_lead_however_long_the_trip(scale):
    def pick(*remaining_m):
        lengths = {"remaining_m": [scale * m for m in remaining_m], "travelled_m": scale * 1000}
        return steadied((0.5, 0.4), (0.35, 0.5), **lengths)[-1]["place_id"][0]

    assert (pick(5000, 100), pick(100, 5000)) == (0, 1)


def test_a_pick_that_stays_shares_a_probability_and_keeps_its_own_claim():
    ends = steadied((0.5, 0.3, 0.1), (0.4, 0.46, 0.1))[-1]
    assert ends["probability"].tolist() == pytest.approx([0.43, 0.43, 0.1])
    assert ends["hit_probability"].tolist() == [0.4, 0.46, 0.1]
