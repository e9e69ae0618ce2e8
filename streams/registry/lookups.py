"""Ask the registry on a thread of its own, again and again, so that no caller need block."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

from .errors import NotYetError, RegistryUnavailableError

log = logging.getLogger(__name__)

T = TypeVar("T")

_RETRY_S = 0.5
_WARN_EVERY_S = 30


class Lookups:
    """The pending requests to the Schema Registry.

    They take turns, so one that the registry always fails holds up no other for long.
    """

    def __init__(self) -> None:
        self._questions: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        # When each open question was asked, oldest first.
        self._open: dict[Future[Any], float] = {}
        self._warned_s: float | None = None
        self._thread = threading.Thread(target=self._answer, name="registry", daemon=True)

    @property
    def waited_s(self) -> float:
        """How long the oldest open question has waited."""
        now_s = time.monotonic()
        return now_s - min(self._open.copy().values(), default=now_s)

    def ask(self, question: Callable[[], T]) -> Future[T]:
        answer: Future[T] = Future()
        self._open[answer] = time.monotonic()
        self._questions.put((question, answer))
        if not self._thread.is_alive():
            self._thread.start()
        return answer

    def _answer(self) -> None:
        while True:
            question, answer = self._questions.get()
            try:
                answer.set_result(question())
            except (RegistryUnavailableError, NotYetError) as error:
                if isinstance(error, RegistryUnavailableError):
                    self._warn(error)
                self._questions.put((question, answer))
                time.sleep(_RETRY_S)
                continue
            except Exception as error:
                answer.set_exception(error)
            del self._open[answer]
            if self._warned_s is not None and not self._open:
                self._warned_s = None
                log.info("The Schema Registry answers again")

    def _warn(self, error: RegistryUnavailableError) -> None:
        now_s = time.monotonic()
        if self._warned_s is None or now_s - self._warned_s >= _WARN_EVERY_S:
            self._warned_s = now_s
            log.warning("Waiting for a schema, for %.0f s so far: %s", self.waited_s, error)
