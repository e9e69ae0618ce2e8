import numpy as np

from tripcast.jit.compiling import kernel
from tripcast.model.en_route.scoring.candidates import CandidateEnd
from tripcast.model.en_route.scoring.narrow import (
    NarrowCandidate,
    narrowed,
    pack_candidates,
    unpack_candidates,
    widen,
    widened,
)


def test_a_kernel_widens_every_finite_half_as_numpy_does():
    bits = np.arange(2**16, dtype=np.uint16)
    narrow = NarrowCandidate.zeros(5000)
    narrow["halved"] = np.resize(bits[np.isfinite(bits.view(np.float16))], narrow["halved"].shape)
    narrow["exact"] = np.random.default_rng(1).integers(0, 2**63, narrow["exact"].shape)
    found = kernel(widen)(narrow, CandidateEnd.zeros(5001))
    assert found.tobytes() == widened(narrow).tobytes()


def test_a_stored_candidate_keeps_its_place_exactly_and_its_chances_roughly():
    rows = CandidateEnd.zeros(2)
    rows[1].x, rows[1].place_id, rows[1].prior, rows[1].is_zone = 1234.56789, -1, 0.1, 1
    stored = pack_candidates(narrowed(rows))
    _, found = widened(unpack_candidates(stored))
    assert len(stored) == 2 * 58
    assert (found.x, found.place_id, found.is_zone) == (1234.56789, -1, 1)
    assert found.prior == float(np.float16(0.1))
