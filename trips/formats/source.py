"""A file's bytes, freed of compression and encoding, in blocks of whole lines."""

import bz2
import codecs
import gzip
import lzma
import shutil
import sys
import weakref
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, Any

from tripcast.schemas.errors import UnusableInputError

BLOCK_BYTES = 2**21
# A longer line is cut to just over this, so that no line can exhaust the memory.
LONGEST_LINE_BYTES = 2 * BLOCK_BYTES
_PACKINGS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Source:
    """A file that can be read many times, even if it came through a pipe."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        self.name = str(path) if str(path).isprintable() else repr(str(path))
        # As in ("car-7", ".csv") for car-7.CSV.gz.
        bare = path.with_suffix("") if path.suffix.lower() in (".gz", ".bz2", ".xz") else path
        self.stem, self.suffix = bare.stem, bare.suffix.lower()
        with self._explaining():
            self.stored = path if path.is_file() else self._copy_of_pipe()
            with self.stored.open("rb") as file:
                magic = file.read(8)
        self._unpack = next(
            (way for mark, way in _PACKINGS.items() if magic.startswith(mark)), None
        )
        with self.open() as file:
            self.magic: bytes = file.read(256)
        # None: the file does not say, and is UTF-8 or a one-byte encoding.
        self.encoding = _evident_encoding(self.magic) or encoding

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with (
            self._explaining(),
            self._unpack(self.stored) if self._unpack else self.stored.open("rb") as file,
        ):
            yield file

    def chunks(self, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """The content with no byte order mark, and in UTF-8 if its encoding is known."""
        recode = codecs.lookup(self.encoding or "utf-8").name != "utf-8"
        decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")("replace")
        with self.open() as file:
            if self.magic.startswith(codecs.BOM_UTF8):
                file.read(len(codecs.BOM_UTF8))
            while chunk := file.read(size):
                yield decoder.decode(chunk).encode(errors="replace") if recode else chunk

    def blocks(self) -> Iterator[bytes]:
        """Whole lines, which may end in LF, CRLF or CR."""
        rest = b""
        for chunk in self.chunks():
            if len(rest) > LONGEST_LINE_BYTES and not rest.endswith(b"\r"):
                ends = [at for at in (chunk.find(b"\n"), chunk.find(b"\r")) if at >= 0]
                chunk = chunk[min(ends) :] if ends else b""
            rest += chunk
            # A CR at the very end may be half of a CRLF.
            if cut := max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1:
                yield rest[:cut]
                rest = rest[cut:]
        if rest:
            yield rest + b"\n"

    def head(self) -> bytes:
        """Enough of the content to tell its format by."""
        return next(self.chunks(2**18), b"")

    def _copy_of_pipe(self) -> Path:
        with (
            open(sys.stdin.fileno(), "rb", closefd=False)
            if str(self.path) == "-"
            else self.path.open("rb") as pipe,
            NamedTemporaryFile(prefix="tripcast-", delete=False) as copy,
        ):
            weakref.finalize(self, Path(copy.name).unlink, missing_ok=True)
            shutil.copyfileobj(pipe, copy)
        return Path(copy.name)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except UnicodeError:
            raise UnusableInputError(
                f"{self.name} is not in that encoding; check --encoding"
            ) from None
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            cause = getattr(error, "strerror", None) or "it is damaged or cut short; copy it again"
            raise UnusableInputError(f"cannot read {self.name}: {cause}") from None


def _evident_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    # In UTF-16, every other byte of a header is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
