"""The real model in a process of its own, where no other test has loaded its kernels."""

import gc
import operator
import os
import pickle
import subprocess
import sys
from collections import Counter
from pathlib import Path

import orjson

from tests.model.driving import HOME, SHOP, WORK, Car, untidy_events
from tests.model.test_updates import drives, through_the_api
from tests.support.outcomes import rules_with
from tripcast.jit.compiling import Kernel
from tripcast.model.tracking import TrackedVehicle
from tripcast.schemas.events import Kind

TINY = {"max_places": 3, "max_lone_points": 4, "max_centroids": 9, "max_history_trips": 12}
MODELS = ({"predictor": "context"}, {"predictor": "expert", "places": "v2", **TINY})


def use_everything(car):
    """As JSON, which takes no numpy number and spells out every bit of a float."""
    results, vehicle = [], None
    for each in untidy_events(5, trips=45):
        vehicle = car.vehicle
        results += [vehicle.is_stale(each), vehicle.awaits_end(each), vehicle.has_start_for(each)]
        results += [each.kind is Kind.START and vehicle.what_if(each), car.apply(each)]
        results += [vehicle.place_ids_at([0.5], [10]), vehicle.latest_prediction()]
        car.restart()
    return orjson.dumps([results, vehicle.places()]), vehicle.to_bytes(), car.parts


def results():
    updates, state = through_the_api(drives([WORK, HOME, SHOP, HOME] * 2), restart_every=50)
    return orjson.dumps(updates), state, [use_everything(Car(**settings)) for settings in MODELS]


def loaded():
    kernels = (each for each in gc.get_objects() if type(each) is Kernel)
    return {(each.py_func.__name__, str(types)) for each in kernels for types in each.signatures}


def loaded_for_distances_without_fixes():
    rules = rules_with()
    rules.warm_up(lambda notice: None)
    before, vehicle = loaded(), TrackedVehicle("car", rules.vehicles.fleet)
    for each in untidy_events(5, trips=45):
        each.distance_m = 5000.0 if each.kind is Kind.END else None
        vehicle.apply(each, Counter())
    return vehicle.latest_prediction()["destinations"][0]["distance_m"], loaded() - before


def loaded_after_warming_up():
    late = set()
    for settings in MODELS:
        car = Car(**settings)
        car.spec.warm_up(lambda notice: None)
        before = loaded()
        use_everything(car)
        late |= loaded() - before
    return len(before), late


def in_a_new_process(function, **environment):
    code = (
        "import pickle, sys; from tests.model import test_kernels as module; "
        f"pickle.dump(module.{function.__name__}(), sys.stdout.buffer)"
    )
    command, root = [sys.executable, "-c", code], Path(__file__).parents[2]
    return pickle.loads(subprocess.check_output(command, cwd=root, env=os.environ | environment))


def test_no_kernel_is_loaded_or_compiled_after_the_warm_up():
    warmed_up, late = in_a_new_process(loaded_after_warming_up)
    assert (warmed_up > 10, late) == (True, set())


def test_nor_is_one_for_the_distances_of_a_worker_that_reads_no_fixes():
    distance_m, late = in_a_new_process(loaded_for_distances_without_fixes)
    assert (distance_m > 0, late) == (True, set())


def test_the_interpreted_model_gives_the_same_bits():
    interpreted, compiled = in_a_new_process(results, NUMBA_DISABLE_JIT="1"), results()
    # Part by part, since pytest takes long to show how two large values differ.
    assert [*map(operator.eq, interpreted, compiled)] == [True] * 3
