"""Results kept on disk under a hash of everything that they depend on."""

import dataclasses
import hashlib
import os
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import qsim
from qsim import kit

_DIGEST = "cache_digest"


def default_folder() -> Path:
    """`QSIM_CACHE_DIR`, or else `qsim/references` in the user's cache folder."""
    if chosen := os.environ.get("QSIM_CACHE_DIR"):
        return Path(chosen)
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "qsim" / "references"


class Cache:
    """A folder of results. Without a folder, it keeps nothing."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder, self.writable, self.hits = folder, True, 0

    def fetch(
        self, study: qsim.Study, recipe: object, compute: Callable[[], qsim.Result]
    ) -> qsim.Result:
        """The result kept for this study and `repr(recipe)`, computed if missing or damaged."""
        if self.folder is None:
            return compute()
        identity = repr((qsim.__version__, kit.fingerprint(study), recipe))
        path = self.folder / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.json"
        if os.path.exists(path):  # noqa: PTH110 (Path.exists raises in a forbidden folder)
            if kept := _read(path, identity):
                self.hits += 1
                return dataclasses.replace(kept, study=study)
            _warn(f"the cached reference {path} was damaged, and is computed again")
        result = compute()
        if self.writable:
            details = {**result.details, _DIGEST: _digest(result, identity)}
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                dataclasses.replace(result, details=details).save(path)
            except (OSError, qsim.InputError) as error:
                self.writable = False
                _warn(f"references are not being cached ({error}); set QSIM_CACHE_DIR")
        return result


def _read(path: Path, identity: str) -> qsim.Result | None:
    try:
        result = qsim.load_result(path)
        return result if result.details.get(_DIGEST) == _digest(result, identity) else None
    except (ValueError, TypeError, AttributeError):
        return None


def _digest(result: qsim.Result, identity: str) -> str:
    """A checksum, which detects a changed figure in an entry that still parses."""
    record = (identity, result.method, result.replications, float(result.seconds))
    digest = hashlib.sha256(repr(record).encode())
    for key, series in result.series.items():
        digest.update(repr(tuple(key)).encode())
        for column in series:
            if column is not None:
                digest.update(np.nan_to_num(column).astype(float).tobytes())
    return digest.hexdigest()


def _warn(message: str) -> None:
    warnings.warn(message, qsim.QsimWarning, stacklevel=3)
