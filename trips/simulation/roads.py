"""The synthetic road network that all vehicles share, and the routes that they take on it.

It is a square grid, bent so that no road is straight. Every fourth street is a main road, and
every fourth main road a highway. A point is a complex number: metres east, plus i metres north.
"""

from collections.abc import Sequence
from itertools import pairwise
from random import Random
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..columns import Flags, Floats

Points = NDArray[np.complex128]

# Streets, main roads and highways: how far apart they lie, and their speed.
_SPACING_M = (200, 800, 3200)
_SPEED_M_S = np.array([30, 50, 90]) / 3.6
_STEP_M = 50
# A larger road is worth the detour on a trip this many times its spacing.
_WORTH_IT = 2.5


class RoadRoute(NamedTuple):
    """Points about 50 m apart, with the speed limit at each, and whether it has a light."""

    points: Points
    limit_m_s: Floats
    lights: Flags


def find_route(start: complex, end: complex, habit: str) -> RoadRoute:
    """A way between two points. `habit` picks among equally good ones, always alike."""
    start, end = _straightened(start), _straightened(end)
    sizes = [size for size in _SPACING_M if _WORTH_IT * size <= abs(end - start)]
    out, back = _way_up(start, end, sizes), _way_up(end, start, sizes)
    across = _staircase(out[-1], back[-1], sizes[-1], habit) if sizes else []
    points = [start]
    for here, there in pairwise([*out, *across, *reversed(back)]):
        steps = int(np.ceil(abs(there - here) / _STEP_M))
        points += [here + (there - here) * step / steps for step in range(1, steps + 1)]
    grid = _without_loops(points)
    east, north = grid.real.round(), grid.imag.round()
    on_main, on_highway = ((east % size == 0) | (north % size == 0) for size in _SPACING_M[1:])
    crossings = (east % _SPACING_M[1] == 0) & (north % _SPACING_M[1] == 0)
    return RoadRoute(
        grid + _bend(grid), _SPEED_M_S[1 * on_main + on_highway], crossings & ~on_highway
    )


def _way_up(point: complex, toward: complex, sizes: Sequence[int]) -> list[complex]:
    """Corners from a point to a junction of the largest roads, leaning toward the far end."""
    corners, heading = [point], (toward - point) / (abs(toward - point) or 1)
    for size in sizes:
        here = corners[-1]
        aim = (here + 0.4 * size * heading) / size
        junction = size * complex(round(aim.real), round(aim.imag))
        # The shorter side comes first, so that the longer is driven on the larger road.
        east_first = abs((junction - here).real) < abs((junction - here).imag)
        corners += [_corner(here, junction, east_first), junction]
    return corners


def _staircase(start: complex, end: complex, size: int, habit: str) -> list[complex]:
    random = Random(f"{habit}/{start}/{end}")
    middle = (start + (end - start) * random.uniform(0.2, 0.8)) / size
    middle = size * complex(round(middle.real), round(middle.imag))
    first, second = random.random() < 0.5, random.random() < 0.5
    return [_corner(start, middle, first), middle, _corner(middle, end, second)]


def _corner(start: complex, end: complex, east_first: bool) -> complex:
    return complex(end.real, start.imag) if east_first else complex(start.real, end.imag)


def _without_loops(points: list[complex]) -> Points:
    """No driver passes a junction twice."""
    last_visit = {point: at for at, point in enumerate(points)}
    kept, at = [points[0]], 1
    while at < len(points):
        kept.append(points[at])
        at = last_visit[points[at]] + 1
    return np.array(kept)


def _bend(grid: Points) -> Points:
    east, north = grid.real, grid.imag
    sideways = 420 * np.sin(north / 2300 + east / 7100) + 70 * np.sin(north / 510)
    upward = 420 * np.sin(east / 2700 - north / 6300) + 70 * np.sin(east / 590)
    bend: Points = sideways + 1j * upward
    return bend


def _straightened(point: complex) -> complex:
    """The place on the square grid that `_bend` moves to this point."""
    grid = np.array(point)
    for _ in range(8):
        grid = point - _bend(grid)
    return complex(grid)
