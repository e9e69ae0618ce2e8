"""Search bytes, folders and exports for a position, in every encoding that tripcast stores."""

import math
import re
import struct
import zlib
from contextlib import suppress

import pyarrow.parquet as pq

from tripcast.streams.state.fix_log import Chunk

_ZLIB_HEADER = re.compile(rb"\x78[\x01\x5e\x9c\xda]")


def spellings(position):
    """As text, as degrees and as part of a unit vector. A double's last bytes may be rounded."""
    lat, lon = map(math.radians, position)
    vector = math.cos(lat) * math.cos(lon), math.cos(lat) * math.sin(lon), math.sin(lat)
    doubles = [struct.pack("<d", each)[2:] for each in (*position, *vector)]
    return [*(f"{each:.6f}"[:-1].encode() for each in position), *doubles]


def has_trace(data, positions):
    texts = [data]
    for header in _ZLIB_HEADER.finditer(data):
        with suppress(zlib.error):
            texts.append(zlib.decompressobj().decompress(data[header.start() :][: 2**20]))
    for text in texts[1:]:  # A chunk of the log of fixes holds the differences between its rows.
        with suppress(ValueError, TypeError):
            texts.append(Chunk.from_bytes(zlib.compress(text, 0)).fixes.rows)
    sought = [spelling for position in positions for spelling in spellings(position)]
    return any(spelling in text for text in texts for spelling in sought)


def keys_with_traces(entries, positions):
    return [key for key, value in entries.items() if value and has_trace(value, positions)]


def files_with_traces(folder, positions):
    """RocksDB's LZ4 leaves a value's first occurrence as it is. Parquet's zstd does not."""
    found = []
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError, IsADirectoryError):
            data = path.read_bytes()
            if path.suffix == ".parquet":
                data += b"".join(_bytes_in(pq.read_table(path).to_pylist()))
            if has_trace(data, positions):
                found.append(path)
    return found


def _bytes_in(value):
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _bytes_in(each)
    else:
        yield value if isinstance(value, bytes) else repr(value).encode()
