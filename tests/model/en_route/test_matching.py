"""A trip's lines and vector loops save time, and must give the votes of the plain geometry."""

import numpy as np
import pytest
import shapely

from tripcast.jit.scratch import emptied, workspace
from tripcast.model.en_route.routes import Routes, route_along, route_between
from tripcast.model.en_route.scoring import segments
from tripcast.model.en_route.scoring.candidates import CANDIDATE
from tripcast.model.en_route.scoring.lines import draw_lines, steps_of
from tripcast.model.en_route.scoring.matching import ANY, HERE, ONWARD, vote
from tripcast.model.geo import to_point
from tripcast.model.predictors.plane import near, plane_at

PLANE = plane_at(to_point(57.7, 11.97))


def wander(random):
    corners = random.normal(0, 1500, 2) + random.normal(0, 300, (12, 2)).cumsum(axis=0)
    steps_m = np.hypot(*np.diff(corners, axis=0, prepend=corners[:1]).T)
    return np.column_stack([np.arange(12) * 30.0, corners, steps_m.cumsum()])


def scene(seed):
    random = np.random.default_rng(seed)
    paths = [wander(random) for _ in range(40)]
    routes = Routes()
    for path in paths:
        routes.add(route_along(PLANE, path, path[-1, 3], 0.0, 0))
    routes.add(route_between(PLANE.up, PLANE.up, 0.0))
    candidates = np.zeros(22, CANDIDATE)
    candidates["x"][2:], candidates["y"][2:] = np.array([path[-1, 1:3] for path in paths[:20]]).T
    return routes, paths, candidates


def lines_of(routes, candidates):
    return draw_lines(routes.rows, PLANE, (0.0, 0.0), 0, candidates)


def votes_of(lines, points, candidates):
    return vote(emptied(workspace.scratch), lines, points, candidates).copy()


def test_the_routes_that_it_skips_have_no_votes(monkeypatch):
    routes, paths, candidates = scene(0)
    lines, moments = lines_of(routes, candidates), [path[:n] for path in paths[:2] for n in (2, 12)]
    found = [votes_of(lines, points, candidates) for points in moments]
    monkeypatch.setattr("tripcast.model.en_route.scoring.matching._is_beyond", lambda *_: False)
    for points, votes in zip(moments, found, strict=True):
        assert votes[0, HERE] > 0
        assert np.array_equal(votes, votes_of(lines, points, candidates))
    assert any(votes[2:, ONWARD].any() for votes in found)


def test_the_ends_that_were_counted_beforehand_vote_as_those_counted_now():
    routes, paths, candidates = scene(1)
    for path, counted in ((paths[0], 2), (paths[1], 9)):
        votes = votes_of(lines_of(routes, candidates), path, candidates)
        assert votes[0, ANY] == len(paths)
        late = votes_of(lines_of(routes, candidates[:counted]), path, candidates)
        assert np.array_equal(votes, late)


def test_a_line_is_as_near_as_shapely_finds_its_route():
    routes, paths, candidates = scene(3)
    rows, vertices, _ = lines_of(routes, candidates)
    cells = np.zeros(segments.SEGMENT_CELLS, np.float32)
    for line, path, other in zip(rows, paths, reversed(paths), strict=True):
        steps = np.array([steps_of(vertices[line.first + k]) for k in range(line.points)])
        drawn = shapely.LineString(steps * line.unit_m + (line.west, line.south))
        assert drawn.hausdorff_distance(shapely.LineString(path[:, 1:3])) < 13
        segments.take_up(line, vertices, cells)
        for x, y in (other[5, 1:3], path[5, 1:3] + 80):
            closeness, _ = segments.nearest(cells, 0, line.points - 1, x, y, 100.0)
            apart_m = drawn.distance(shapely.Point(x, y))
            assert closeness == pytest.approx(near(apart_m, 0.0, 150.0), rel=1e-3)
