import csv
from collections import defaultdict
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest


@pytest.fixture(scope="session")
def ved_cars(ved_trips):
    """Each car's trips as columns, read without the product's reader."""
    by_car = defaultdict(list)
    with ved_trips.open() as lines:
        for row in csv.DictReader(lines):
            by_car[row["vehicle_id"]].append(row)
    return [_columns(rows) for rows in by_car.values()]


def _columns(rows):
    columns = {}
    for side in ("start", "end"):
        seconds = [datetime.fromisoformat(row[f"{side}_time"]).timestamp() for row in rows]
        columns[f"{side}_us"] = np.array(seconds).astype(np.int64) * 1_000_000
        for name in (f"{side}_lat", f"{side}_lon"):
            columns[name] = np.array([float(row[name]) for row in rows])
    return SimpleNamespace(count=len(rows), **columns)
