"""Offline DBSCAN that stays quick when a thousand ends lie in one car park.

Points are first gathered into groups no wider than eps, in which all are neighbours. A group of
`min_points` is then core without any counting, and clusters are joined group by group.
"""

import math
from typing import NamedTuple

import numpy as np

from ...jit.compiling import inner, kernel
from ...jit.rows import Flags, Floats, Integers
from ..geo import Point, chord2, chord2_of

NOISE = -1
_AXES = [np.array(order) for order in ((0, 1, 2), (1, 0, 2), (2, 0, 1))]


class _Groups(NamedTuple):
    """Numbered in order along the first axis. A group's first member is its centre."""

    points: Floats
    first: Integers
    size: Integers
    following: Integers  # For each point, the next member of its group, or -1.
    of_point: Integers


class Clusters(NamedTuple):
    """Each point's cluster and whether it is a core point, and the number of clusters."""

    labels: Integers
    is_core: Flags
    found: int


def dbscan(points: Floats, eps_m: float, min_points: int) -> Clusters:
    """Label unit vectors from 0, in order of each cluster's first core point, and flag the cores.

    A border point within reach of several clusters joins the lowest.
    """
    labels, is_core = np.empty(len(points), np.int64), np.zeros(len(points), np.bool_)
    if len(points) == 0:
        return Clusters(labels, is_core, 0)
    # The axis that points most nearly at the sky would spread the points least.
    x, y, z = map(abs, points[0].tolist())
    turned = points.take(_AXES[0 if x <= min(y, z) else 1 if y <= z else 2], axis=1)
    order = turned[:, 0].argsort(kind="stable")
    found = _cluster(turned, order, float(eps_m), min_points, labels, is_core)
    return Clusters(labels, is_core, found)


@kernel
def _cluster(
    points: Floats, order: Integers, eps_m: float, min_points: int, labels: Integers, is_core: Flags
) -> int:
    eps2 = chord2_of(eps_m)
    for point in range(len(points)):
        labels[point] = NOISE
    work = np.zeros((6, len(points)), np.int64)
    count = _gather(_Groups(points, work[0], work[1], work[2], work[3]), order, eps2)
    groups = _Groups(points, work[0][:count], work[1], work[2], work[3])
    for point in range(len(points)):
        is_core[point] = (
            groups.size[groups.of_point[point]] >= min_points
            or _survey(groups, point, eps2, labels, is_core)[0] >= min_points
        )
    parents, numbers, clusters = work[4], work[5], 0
    _join(groups, eps2, is_core, parents)
    for point in range(len(points)):
        if is_core[point]:
            root = _root(parents, groups.of_point[point])
            if numbers[root] == 0:
                clusters += 1
                numbers[root] = clusters
            labels[point] = numbers[root] - 1
    for point in range(len(points)):
        if not is_core[point]:
            labels[point] = _survey(groups, point, eps2, labels, is_core)[1]
    return clusters


@inner
def _at(groups: _Groups, point: int) -> Point:
    return groups.points[point, 0], groups.points[point, 1], groups.points[point, 2]


@inner
def _gather(groups: _Groups, order: Integers, eps2: float) -> int:
    count, radius2 = 0, eps2 * 0.2499  # Just under a half, squared, to allow for rounding.
    radius = math.sqrt(radius2)
    for point in order:
        here, home = _at(groups, point), count
        for group in range(count - 1, -1, -1):
            centre = _at(groups, groups.first[group])
            if here[0] - centre[0] > radius:
                break
            if chord2(here, centre) <= radius2:
                home = group
                break
        if home == count:
            groups.first[home], groups.following[point] = point, -1
            count += 1
        else:
            groups.following[point] = groups.following[groups.first[home]]
            groups.following[groups.first[home]] = point
        groups.of_point[point] = home
        groups.size[home] += 1
    return count


@inner
def _survey(
    groups: _Groups, point: int, eps2: float, labels: Integers, is_core: Flags
) -> tuple[int, int]:
    """A point's neighbours, itself included, and the lowest label among the core ones."""
    here, reach, group = _at(groups, point), 1.5 * math.sqrt(eps2), groups.of_point[point]
    while group > 0 and here[0] - _at(groups, groups.first[group - 1])[0] <= reach:
        group -= 1
    neighbours, lowest = 0, NOISE
    while group < len(groups.first) and _at(groups, groups.first[group])[0] - here[0] <= reach:
        other = groups.first[group]
        if chord2(here, _at(groups, other)) <= reach * reach:
            while other >= 0:
                if chord2(here, _at(groups, other)) <= eps2:
                    neighbours += 1
                    if is_core[other] and (lowest == NOISE or labels[other] < lowest):
                        lowest = labels[other]
                other = groups.following[other]
        group += 1
    return neighbours, lowest


@inner
def _join(groups: _Groups, eps2: float, is_core: Flags, parents: Integers) -> None:
    reach = 2 * math.sqrt(eps2)
    for group in range(len(groups.first)):
        parents[group] = group
        centre = _at(groups, groups.first[group])
        for other in range(group - 1, -1, -1):
            other_centre = _at(groups, groups.first[other])
            if centre[0] - other_centre[0] > reach:
                break
            if chord2(centre, other_centre) <= reach * reach:
                ours, theirs = _root(parents, group), _root(parents, other)
                if ours != theirs and _cores_touch(groups, group, other, eps2, is_core):
                    parents[ours] = theirs


@inner
def _cores_touch(groups: _Groups, group: int, other: int, eps2: float, is_core: Flags) -> bool:
    ours, other_centre = groups.first[group], _at(groups, groups.first[other])
    while ours >= 0:
        here, theirs = _at(groups, ours), groups.first[other]
        if is_core[ours] and chord2(here, other_centre) <= 2.25 * eps2:
            while theirs >= 0:
                if is_core[theirs] and chord2(here, _at(groups, theirs)) <= eps2:
                    return True
                theirs = groups.following[theirs]
        ours = groups.following[ours]
    return False


@inner
def _root(parents: Integers, group: int) -> int:
    while parents[group] != group:
        parents[group] = parents[parents[group]]
        group = parents[group]
    return group
