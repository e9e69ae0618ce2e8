"""A TCP proxy on loopback that stands for a network link, and can be cut or slowed.

It is a process of its own, so that a busy test adds no delay of its own to the link.
"""

import asyncio
import signal
import subprocess
import sys
import threading
from contextlib import suppress

_LOOPBACK = "127.0.0.1"


class Link:
    """Carries what reaches `port` to `target_port`, and the answers back, once it is open."""

    def __init__(self, port: int, target_port: int) -> None:
        self.address = f"{_LOOPBACK}:{port}"
        self._command = [sys.executable, "-I", "-S", __file__, str(port), str(target_port)]
        self._process: subprocess.Popen[str] | None = None

    def open(self) -> None:
        """Put it in working order, whatever was done to it. Bytes that a cut held now arrive."""
        if not self._process:
            pipe = subprocess.PIPE
            self._process = subprocess.Popen(self._command, stdin=pipe, stdout=pipe, text=True)
        self._process.send_signal(signal.SIGCONT)
        self.delay(0)

    def delay(self, seconds: float) -> None:
        """Make every byte take this long, each way."""
        assert self._process and self._process.stdin and self._process.stdout
        print(seconds, file=self._process.stdin, flush=True)
        assert self._process.stdout.readline(), f"the proxy at {self.address} has ended"

    def cut(self) -> None:
        """Nothing passes, and neither side is told."""
        assert self._process
        self._process.send_signal(signal.SIGSTOP)

    def close(self) -> None:
        """Drop its connections with the bytes on their way, and refuse new ones."""
        if self._process:
            self._process.kill()
            self._process.communicate()
            self._process = None


class _Side(asyncio.Protocol):
    """One of the two sockets of a connection. It passes what it receives to the other."""

    delay_s = 0.0

    def __init__(self, other: asyncio.Transport) -> None:
        self._other = other
        self._due = 0.0

    def data_received(self, data: bytes) -> None:
        self._in_turn(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._in_turn(None)

    def _in_turn(self, data: bytes | None) -> None:
        if not self.delay_s and not self._due:
            self._pass_on(data)
            return
        # Each is due after the one before, or a shortened delay would reorder the stream.
        loop = asyncio.get_running_loop()
        self._due = max(self._due + 1e-6, loop.time() + self.delay_s)
        loop.call_at(self._due, self._pass_on, data)

    def _pass_on(self, data: bytes | None) -> None:
        if data is None:
            self._other.close()
        elif not self._other.is_closing():
            self._other.write(data)


class _Caller(asyncio.Protocol):
    """A new connection, which is not read until the target has answered."""

    def __init__(self, target_port: int) -> None:
        self._target_port = target_port

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        transport.pause_reading()
        self._joining = asyncio.create_task(self._join(transport))

    async def _join(self, caller: asyncio.Transport) -> None:
        connect = asyncio.get_running_loop().create_connection
        try:
            target, _ = await connect(lambda: _Side(caller), _LOOPBACK, self._target_port)
        except OSError:
            caller.abort()
        else:
            caller.set_protocol(_Side(target))
            caller.resume_reading()


def _serve(port: int, target_port: int) -> None:
    """Until stdin ends. Each line there is a new delay, which is echoed once it holds."""
    loop = asyncio.new_event_loop()
    loop.run_until_complete(loop.create_server(lambda: _Caller(target_port), _LOOPBACK, port))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    with suppress(KeyboardInterrupt):
        for line in sys.stdin:
            _Side.delay_s = float(line)
            print(line, end="", flush=True)


if __name__ == "__main__":
    _serve(*map(int, sys.argv[1:]))
