"""`python -m tripcast.cli` is the `tripcast` command."""

from .main import main

if __name__ == "__main__":
    main()
