"""Put the stack's token in a folder that its services share: make_token.py FOLDER.

The token is TRIPCAST_TOKEN if that is set, else the one from the last start, else a new one.
"""

import json
import os
import secrets
import sys
from pathlib import Path


def main(folder: Path) -> None:
    plain = folder / "token"
    earlier = plain.read_text() if plain.exists() else ""
    token = os.environ.get("TRIPCAST_TOKEN") or earlier or secrets.token_hex(24)
    # Prometheus and Grafana run as other users. Only the services that mount the volume see it.
    os.umask(0o022)
    plain.write_text(token)
    (folder / "token.toml").write_text(f"token = {json.dumps(token)}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
