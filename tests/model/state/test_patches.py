import numpy as np
import pytest

from tripcast.model.state import patches


def changed(image, random, count):
    words = np.frombuffer(image, "<u8").copy()
    indexes = {0, len(words) - 1, *random.integers(len(words), size=count).tolist()}
    words[list(indexes)] += 1
    return bytearray(words), indexes


# Either side of the size at which an index outgrows 16 bits.
@pytest.mark.parametrize("words", [1, 300, 2**16, 2**16 + 1])
def test_patches_hold_just_the_changed_words(words):
    random = np.random.default_rng(words)
    base = bytearray(random.bytes(8 * words))
    middle, first = changed(base, random, 20)
    top, second = changed(middle, random, 20)
    lower, upper = patches.between(middle, base), patches.between(top, middle)
    assert (patches.patched(base, lower), patches.words_in(lower, base)) == (middle, len(first))
    both = patches.joined(upper, lower, top)
    assert (patches.patched(base, both), patches.words_in(both, base)) == (top, len(first | second))
    assert patches.between(top, top) == b""
