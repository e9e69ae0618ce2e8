from tripcast.jit.rows import Int16, Row, Single, UInt16


class Mixed(Row):
    small: Int16
    time_us: int
    is_set: bool
    share: Single
    traits: UInt16
    lat: float


def test_a_reader_gives_the_named_numbers_of_one_row():
    rows = Mixed.zeros(3)
    rows[1], rows[2] = (-2, 2**60, True, 0.5, 65_535, 57.7), (7, -1, False, 2.0, 1, -11.9)
    assert Mixed.reader(*Mixed.DTYPE.names)(rows, 1) == rows[1].item()
    assert Mixed.reader("time_us", "traits", "lat")(rows, -1) == (-1, 1, -11.9)
    assert Mixed.reader("share")(rows[:2], -1) == (0.5,)
