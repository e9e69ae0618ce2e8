"""A file's content, unpacked and in UTF-8, in pieces of bounded size."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import charset_normalizer
import pyarrow as pa

from ...schemas.errors import UnusableInputError
from ..settings import FileSettings
from .limits import check_expansion, check_line

BLOCK_BYTES = 2**21
_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


class Source:
    """A file or a member of an archive, which `open_stored` can open any number of times."""

    def __init__(
        self,
        path: Path,
        open_stored: Callable[[], IO[bytes]],
        settings: FileSettings,
        notify: Callable[[str], None],
    ) -> None:
        self.path, self._open_stored, self._notify = path, open_stored, notify
        self.settings = settings
        self.name = str(path) if str(path).isprintable() else repr(str(path))
        # As in ("car-7", ".csv") for car-7.CSV.gz.
        bare = Path(re.sub(r"(?i)(?<=.)\.(gz|bz2|xz|zst)$", "", path.name))
        self.stem, self.suffix = bare.stem, bare.suffix.lower()
        self.magic = next(self._unpacked(256), b"")
        found = _unicode_at(self.magic, 0, _UNICODE)
        # A header in plain ASCII leaves the encoding open, for a later cell to show.
        is_evident = found and (found.bom or found.encoding != "utf_8")
        self._encoding = found.encoding if found and is_evident else settings.encoding

    @contextmanager
    def open(self) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
        """The file as it unpacks, and as it is stored."""
        with explaining(self.name), self._open_stored() as stored:
            magic = stored.read(8)
            stored.seek(0)
            ways = (way for mark, way in _PACKINGS.items() if magic.startswith(mark))
            with next(ways, nullcontext)(stored) as file:
                yield file, stored

    def _unpacked(self, size: int) -> Iterator[bytes]:
        with self.open() as (file, stored):
            total = 0
            while chunk := file.read(size):
                check_expansion(self.name, stored.tell(), total := total + len(chunk))
                yield chunk

    def chunks(self, size: int = BLOCK_BYTES, *, is_json: bool = False) -> Iterator[bytes]:
        """UTF-8 with no byte order mark. JSON is never Windows-1252, and keeps its bad bytes."""
        encoding, decoder = self._encoding, None
        for chunk in self._unpacked(size):
            if not (encoding or is_json or chunk.isascii()) and (at := _NOT_ASCII.search(chunk)):
                encoding = "utf_8" if _unicode_at(chunk, at.start(), ["utf_8"]) else "cp1252"
                if encoding == "cp1252":
                    self._notify("Text that is not UTF-8 is read as Windows-1252; see --encoding.")
            if encoding:
                decoder = decoder or codecs.getincrementaldecoder(encoding)("replace")
                with explaining(self.name):
                    chunk = decoder.decode(chunk).removeprefix("\ufeff").encode(errors="replace")
            yield chunk

    def blocks(self, *, is_json: bool = False) -> Iterator[bytes]:
        """Whole lines, which may end in LF, CRLF or CR."""
        rest = b""
        for chunk in self.chunks(is_json=is_json):
            rest += chunk
            # A CR at the very end may be half of a CRLF.
            if cut := max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1:
                yield rest[:cut]
                rest = rest[cut:]
            check_line(self.name, len(rest))
        if rest:
            yield rest + b"\n"

    def head(self) -> bytes:
        """Enough of the content to tell its format by."""
        return next(self.chunks(2**18, is_json=True), b"")


@contextmanager
def explaining(file_name: str) -> Iterator[None]:
    """Turn a failure to read into a refusal that names its cause."""
    try:
        yield
    except UnicodeError:
        raise UnusableInputError(f"{file_name} is not in that encoding; see --encoding") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, BadZipFile) as error:
        cause = getattr(error, "strerror", None) or "it is damaged or cut short; copy it again"
        raise UnusableInputError(f"cannot read {file_name}: {cause}") from None


def _unicode_at(chunk: bytes, at: int, among: list[str]) -> charset_normalizer.CharsetMatch | None:
    """Judged by a short stretch, so that one damaged byte further on does not recode the file."""
    # The stretch ends with a whole character, in each of the encodings.
    end = next((end for end in range(at + 64, len(chunk), 4) if chunk[end - 1] < 128), len(chunk))
    matches = charset_normalizer.from_bytes(chunk[at:end], cp_isolation=among)
    return matches.best()
