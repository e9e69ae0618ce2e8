import numpy as np

from tripcast.jit.compiling import kernel, stop_interpreting_only
from tripcast.jit.logarithms import take_logs
from tripcast.jit.scratch import aligned_zeros


@kernel
def compiled_logs(cells):
    take_logs(cells)


def test_logarithms_are_as_exact_as_single_precision_and_the_same_when_compiled():
    spread = np.exp(np.random.default_rng(1).uniform(-80, 80, 5000))
    numbers = np.array([1, 2, 0.5, np.sqrt(0.5), np.sqrt(2), 1.01, *spread], np.float32)
    interpreted, compiled = numbers.copy(), numbers.copy()
    take_logs(interpreted)
    stop_interpreting_only(compiled_logs)
    compiled_logs(compiled)
    assert interpreted[0] == 0
    assert np.allclose(interpreted, np.log(numbers.astype(float)), rtol=5e-7, atol=0)
    assert np.array_equal(interpreted, compiled)


def test_aligned_arrays_begin_at_a_cache_line():
    arrays = [aligned_zeros(count, np.float32) for count in range(1, 40)]
    assert [len(each) for each in arrays] == list(range(1, 40))
    assert not any(each.ctypes.data % 64 or each.any() for each in arrays)
