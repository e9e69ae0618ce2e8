"""The index of a trip's routes saves time, and must change no vote."""

import numpy as np

from tripcast.model.en_route.routes import route_along, route_between
from tripcast.model.en_route.scoring.candidates import CANDIDATE
from tripcast.model.en_route.scoring.matching import HERE, ONWARD, RouteIndex
from tripcast.model.geo import to_point
from tripcast.model.predictors.plane import plane_at

PLANE = plane_at(to_point(57.7, 11.97))


def wander(random):
    corners = random.normal(0, 1500, 2) + random.normal(0, 300, (12, 2)).cumsum(axis=0)
    steps_m = np.hypot(*np.diff(corners, axis=0, prepend=corners[:1]).T)
    return np.column_stack([np.arange(12) * 30.0, corners, steps_m.cumsum()])


def scene(seed):
    random = np.random.default_rng(seed)
    paths = [wander(random) for _ in range(40)]
    routes = [route_along(PLANE, path, path[-1, 3], 0.0, 0) for path in paths]
    routes.append(route_between(PLANE.up, PLANE.up, 0.0))
    rows = np.frombuffer(bytearray(b"".join(each.tobytes() for each in routes)), routes[0].dtype)
    candidates = np.zeros(22, CANDIDATE)
    candidates["x"][2:], candidates["y"][2:] = np.array([path[-1, 1:3] for path in paths[:20]]).T
    return rows, paths, candidates


def test_the_routes_that_it_skips_have_no_votes():
    routes, paths, candidates = scene(0)
    index, unbounded = RouteIndex(candidates), RouteIndex(candidates)
    for path in paths[:10]:
        unbounded.votes(routes, PLANE, path[:1], candidates, 0)
        for side, edge in (("west", -1e9), ("east", 1e9), ("south", -1e9), ("north", 1e9)):
            unbounded._extents[side] = edge
        for count in (2, 6, 12):
            votes = index.votes(routes, PLANE, path[:count], candidates, 0)
            assert votes[0, HERE] > 0
            assert np.array_equal(
                votes, unbounded.votes(routes, PLANE, path[:count], candidates, 0)
            )
    assert votes[2:, ONWARD].any()


def test_a_used_index_votes_as_a_new_one_does():
    routes, paths, candidates = scene(1)
    index, others = RouteIndex(candidates), scene(2)[2]
    for rows, path, asked in (
        (routes, paths[0], candidates),
        (routes, paths[0], others),
        (routes, paths[1], candidates),
        (routes[5:], paths[1], candidates),
    ):
        votes = index.votes(rows, PLANE, path, asked, 0)
        assert np.array_equal(votes, RouteIndex(asked).votes(rows, PLANE, path, asked, 0))
