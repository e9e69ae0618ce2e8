import json

from tripcast.model.en_route.picks import MAX_PICKS, Pick, PickHistory, pick_at

NONE = Pick(0, None, None)


def test_updates_in_a_row_that_agree_are_one_pick():
    picks = PickHistory([NONE])
    for pick in Pick(10, 57.1, 12.0, 1, 0.25), Pick(20, 57.1, 12.0, 1, 0.5), Pick(30, 57.2, 12.0):
        picks.add(pick)
    kept = [NONE, Pick(10, 57.1, 12.0, 2, 0.75), Pick(30, 57.2, 12.0)]
    assert list(picks) == list(PickHistory(kept)) == kept
    assert json.loads(picks.to_json()) == list(map(list, kept))
    assert [pick_at(kept, time_ms) for time_ms in (-1, 29, 30)] == kept


def test_of_too_many_the_briefest_goes_but_never_the_first():
    times_ms = sorted([1, *range(100, 100 * MAX_PICKS - 200, 100), 705])
    picks = PickHistory([NONE])
    for time_ms in times_ms:
        picks.add(Pick(time_ms, time_ms / 1000, 12.0))
    assert [pick.since_ms for pick in picks] == [0, *times_ms]
    picks.add(Pick(99_000, 1.0, 1.0))
    times_ms.remove(700)
    assert [pick.since_ms for pick in picks] == [0, *times_ms, 99_000]
