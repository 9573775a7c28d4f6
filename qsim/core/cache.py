"""numba's on-disk cache, made safe against damaged files, full disks and duplicated work."""

import contextlib
import hashlib
import pickle
from typing import Any

from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

_LONGEST_WAIT = 120  # seconds, after which a kernel is compiled here all the same


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Stores each kernel with a checksum, since loading damaged machine code ends the process.

    The entry also names its source and signature. numba writes the index first, so after a failed
    write the index can point to the file of an older kernel.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = self._dump((self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # whatever is wrong, compiling again repairs it
            checksum, entry = super().load(key)
            if hashlib.sha256(entry).digest() == checksum:
                stamp, stored_key, data = pickle.loads(entry)
                if (stamp, stored_key) == (self._source_stamp, key):
                    return data
        return None

    def _load_index(self) -> Any:
        try:
            index = super()._load_index()
            return {key: name for key, name in index.items() if name.endswith(".nbc")}
        except Exception:
            return {}


def protect(dispatcher: Any, sources: tuple[str, ...]) -> None:
    """Check a kernel's cache files, ignore failed writes, and expire them when `sources` change.

    numba itself only notices a change in the kernel's own file, not in a kernel that it calls.
    """
    with contextlib.suppress(AttributeError):  # it is not cached, or numba's internals differ
        cache = dispatcher._cache
        files = cache._cache_file
        files._source_stamp = files._source_stamp, sources
        files.__class__ = _CheckedFiles
        cache._guard_against_spurious_io_errors = lambda: contextlib.suppress(OSError)
        _compile_once(dispatcher, cache, f"{files._index_path}.lock")


def _compile_once(dispatcher: Any, cache: Any, path: str) -> None:
    """Wait for a process that is compiling this kernel, and load what it stored."""
    compile_here, load, claim = dispatcher.compile, cache.load_overload, contextlib.ExitStack()

    def load_or_claim(*arguments: Any) -> Any:
        if (found := load(*arguments)) is not None:
            return found
        import filelock

        with contextlib.suppress(OSError, NotImplementedError):  # no locks here, or too long a wait
            claim.enter_context(filelock.FileLock(path, _LONGEST_WAIT, is_singleton=True))
        return load(*arguments)

    def compile_and_release(signature: Any) -> Any:
        with global_compiler_lock, claim:
            return compile_here(signature)

    cache.load_overload, dispatcher.compile = load_or_claim, compile_and_release
