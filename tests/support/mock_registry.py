"""A Schema Registry on loopback that acts out what other registries' sources say they do."""

import json
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from tripcast.schemas.codecs.framing import schema_id_for

Answer = tuple[int, Any]


def error(status: int, code: int = 0) -> Answer:
    return status, {"error_code": code or status, "message": f"error {code or status}"}


class MockRegistry:
    """Strict as Confluent's is by default: it has contexts, formats only Protobuf, and refuses a
    new property in an open JSON Schema."""

    def __init__(self) -> None:
        self.url = ""
        # By subject, which begins with `:.context:` outside the default one.
        self.versions: dict[str, list[dict[str, Any]]] = defaultdict(list)
        # By id, what `format=serialized` gives of a Protobuf schema.
        self.serialized: dict[int, str] = {}
        # As in Karapace, a schema of these is "not found", and the subject is forbidden.
        self.unreadable: set[str] = set()
        self.is_read_only = False
        # The statuses with which the next registrations lose to another process's.
        self.races: list[int] = []

    def add(self, subject: str, text: str, kind: str = "AVRO", **others: Any) -> bytes:
        """Returns the id as records begin with it. Each context counts its own."""
        context = subject.rpartition(":")[0]
        peers = (each for name, each in self.versions.items() if name.rpartition(":")[0] == context)
        number, held = 1 + sum(map(len, peers)), self.versions[subject]
        where = {"id": number, "subject": subject, "version": len(held) + 1}
        held.append({"schema": text, "schemaType": kind, **where, **others})
        return schema_id_for(number)

    def answer(self, path: list[str], query: dict[str, str], sent: Any) -> Answer:
        match path:
            case ["schemas", "ids", number]:
                found = self._by_id(int(number), query.get("subject"))
                return self._formatted(found, query) if found else error(404, 40403)
            case ["subjects", subject, *_] if subject in self.unreadable:
                return error(403)
            case ["subjects", subject, "versions"] if sent:
                return self._register(subject, sent)
            case ["subjects", subject, *_] if not self.versions.get(subject):
                return error(404, 40401)
            case ["subjects", subject]:
                same = [each for each in self.versions[subject] if each["schema"] == sent["schema"]]
                return (200, same[0]) if same else error(404, 40403)
            case ["subjects", subject, "versions"]:
                return 200, [each["version"] for each in self.versions[subject]]
            case ["subjects", subject, "versions", version]:
                at = -1 if version == "latest" else int(version) - 1
                return self._formatted(self.versions[subject][at], query)
        return error(404)

    def _by_id(self, number: int, subject: str | None) -> dict[str, Any] | None:
        having = [it for each in self.versions.values() for it in each if it["id"] == number]
        having = [each for each in having if each["subject"] not in self.unreadable]
        of_subject = [each for each in having if each["subject"].rpartition(":")[2] == subject]
        by_default = [each for each in having if ":" not in each["subject"]]
        return next(iter(of_subject + by_default), None)

    def _formatted(self, found: dict[str, Any], query: dict[str, str]) -> Answer:
        if "format" not in query:
            return 200, found
        if found["id"] not in self.serialized:
            return error(500)
        return 200, found | {"schema": self.serialized[found["id"]]}

    def _register(self, subject: str, sent: dict[str, Any]) -> Answer:
        if self.is_read_only:
            return error(403, 40301)
        kind, held = sent.get("schemaType", "AVRO"), self.versions[subject]
        if held and kind == "JSON":
            old, new = (json.loads(each["schema"])["properties"] for each in (held[-1], sent))
            if new.keys() - old.keys():
                return error(409)
        self.add(subject, sent["schema"], kind)
        return error(self.races.pop(0)) if self.races else (200, {"id": held[-1]["id"]})


@contextmanager
def mock_registry() -> Iterator[MockRegistry]:
    registry = MockRegistry()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            url, body = (
                urlsplit(self.path),
                self.rfile.read(int(self.headers["Content-Length"] or 0)),
            )
            path = [unquote(part) for part in url.path.split("/")[1:]]
            status, answer = registry.answer(
                path, dict(parse_qsl(url.query)), body and json.loads(body)
            )
            self.send_response(status)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        do_POST = do_GET

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        registry.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield registry
        finally:
            server.shutdown()
