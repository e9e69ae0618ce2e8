"""A health check for an image that has no curl: probe.py PORT PATH."""

import sys
from http.client import HTTPConnection, HTTPException


def main(port: int, path: str) -> None:
    connection = HTTPConnection("127.0.0.1", port, timeout=4)
    try:
        connection.request("GET", path)
        status = connection.getresponse().status
    except (OSError, HTTPException) as error:
        sys.exit(f"{path}: {error}")
    if status != 200:
        sys.exit(f"{path}: status {status}")


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
