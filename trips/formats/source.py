"""A file's content, unpacked and in UTF-8, in pieces of bounded size."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from io import BytesIO
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile

import chardet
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
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
# The first line that is not ASCII tells the encoding, so a damaged byte further on spoils only its
# own row. The first line of UTF-16 has a byte order mark, or a zero in its first character.
_WIDE = rb"(?s:\A(?:\xef\xbb\xbf.|(?:\xff\xfe|\xfe\xff|.?\0).{,400}))"
_TELLING = {True: re.compile(_WIDE), False: re.compile(_WIDE + rb"|[\x80-\xff][^\r\n]{,400}\s?")}


class FileSource:
    """A file or a member of an archive, which `open_stored` can open any number of times."""

    def __init__(
        self,
        path: Path,
        open_stored: Callable[[], IO[bytes]],
        settings: FileSettings,
        notify: Callable[[str], None],
    ) -> None:
        self.path, self._open_stored, self.notify = path, open_stored, notify
        self.settings = settings
        self.name = str(path) if str(path).isprintable() else repr(str(path))
        # As in ("car-7", ".csv") for car-7.CSV.gz.
        bare = Path(re.sub(r"(?i)(?<=.)\.(gz|bz2|xz|zst)$", "", path.name))
        self.stem, self.suffix = bare.stem, bare.suffix.lower()
        self.magic = next(self._unpacked(2048), b"")

    def page(self, text: bytes, title: str = "") -> "FileSource":
        """One of this file's tables, once it has been turned into CSV."""
        in_utf8 = self.settings.model_copy(update={"encoding": "utf_8"})
        page = FileSource(self.path, lambda: BytesIO(text), in_utf8, self.notify)
        page.name += f", sheet {title!r}" if title else ""
        return page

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
        encoding, decoder = self.settings.encoding, None
        for chunk in self._unpacked(size):
            if not encoding and (not chunk.isascii() or b"\0" in chunk[:2]):
                encoding = self._encoding_of(chunk, is_json)
            if encoding:
                decoder = decoder or codecs.getincrementaldecoder(encoding)("replace")
                with explaining(self.name):
                    chunk = decoder.decode(chunk).removeprefix("\ufeff").encode(errors="replace")
            yield chunk

    def _encoding_of(self, chunk: bytes, is_json: bool) -> str | None:
        line = _TELLING[is_json].search(chunk)
        found = line and chardet.detect(line[0], include_encodings=_ENCODINGS)["encoding"]
        if found == "Windows-1252" and not is_json:
            self.notify("Text that is not UTF-8 is read as Windows-1252; see --encoding.")
        return found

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

    def lines(self, *, is_json: bool = False) -> Iterator[tuple[int, bytes]]:
        blocks = self.blocks(is_json=is_json)
        return enumerate((line for block in blocks for line in block.splitlines()), 1)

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
