"""The `tripcast` command, which is also `python -m tripcast.cli`."""

import os
import sys


def run() -> None:
    # All matrices are small, and on a busy machine BLAS's waiting threads slow `fit` severalfold.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if sys.platform == "linux" and sys.argv[1:2] == ["worker"]:
        _ask_for_huge_pages()
    from .main import main

    main()


def _ask_for_huge_pages() -> None:
    """Each live fix touches another vehicle's memory, and small pages make that a third dearer.

    The C library reads its settings only as a process begins, so this one begins again.
    """
    if "GLIBC_TUNABLES" not in os.environ:
        tuned = os.environ | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], tuned)


if __name__ == "__main__":
    run()
