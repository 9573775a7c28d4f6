"""A clock that pauses while kernels compile, so that recorded times leave compilation out."""

import time

_starts: list[float] = []  # numba compiles under one global lock, but compilations nest
_paused = [0.0]


def now() -> float:
    """Seconds since an arbitrary moment, less those spent compiling."""
    return time.perf_counter() - _paused[0]


def pause() -> None:
    _starts.append(time.perf_counter())


def resume() -> None:
    start = _starts.pop()
    if not _starts:
        _paused[0] += time.perf_counter() - start
