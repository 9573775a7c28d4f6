"""A folder of finished blocks, from which a study resumes."""

import hashlib
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsim.core import files
from qsim.core.errors import InputError, brief
from qsim.replication.tally import Tally
from qsim.results.estimates import Key

FORMAT = 1
_MANIFEST = "checkpoint.json"


class DamagedBlockError(Exception):
    """A block's file fails its checksum, or belongs to another study."""


def stored_seed(folder: files.PathLike | None) -> int | None:
    """The seed of the checkpoint in `folder`, if there is one."""
    manifest = None if folder is None else _read_manifest(Path(folder))
    return None if manifest is None else int(manifest["seed"])


class Checkpoint:
    """`checkpoint.json` identifies the study, and each block is one NumPy archive of sums."""

    def __init__(self, folder: files.PathLike, identity: Mapping[str, Any]) -> None:
        self.folder = Path(folder)
        identity = json.loads(json.dumps({"format": FORMAT, **identity}, default=repr))
        self._owner = hashlib.sha256(json.dumps(identity).encode()).hexdigest()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make the checkpoint folder {folder}: {error.strerror}; give another path"
            ) from None
        if (stored := _read_manifest(self.folder)) is None:
            files.write_text(self.folder / _MANIFEST, json.dumps(identity, indent=2) + "\n")
            return
        for key, value in identity.items():
            if stored.get(key) != value:
                shown = f" ({brief(stored.get(key))}, not {brief(value)})" * (key != "model")
                raise InputError(
                    f"the checkpoint in {folder} was made with another {key}{shown}; "
                    "use the same one, or give a new folder"
                )
        files.check_writable(self.folder / "probe")

    def has(self, index: int, size: int) -> bool:
        return self._path(index, size).exists()

    def save(self, index: int, tally: Tally) -> None:
        about = {"keys": tally.keys, "counters": tally.counters, "warnings": tally.warnings}
        about["block"] = [self._owner, index, tally.size]
        arrays: dict[str, Any] = {"about": np.array(json.dumps(about, default=float))}
        arrays |= {f"sum.{name}": array for name, array in tally.arrays.items()}
        for log in tally.logs:
            for name, column in log.items():
                arrays[f"log.{name}"] = column.astype(str) if column.dtype == object else column
        content = io.BytesIO()
        np.savez(content, **arrays)
        with files.writing(self._path(index, tally.size)) as file:
            file.write(content.getvalue() + hashlib.sha256(content.getvalue()).digest())

    def load(self, index: int, size: int) -> Tally:
        path = self._path(index, size)
        try:
            content = path.read_bytes()
        except OSError:
            raise DamagedBlockError(path) from None
        if hashlib.sha256(content[:-32]).digest() != content[-32:]:
            raise DamagedBlockError(path)
        with np.load(io.BytesIO(content[:-32]), allow_pickle=False) as archive:
            about = json.loads(str(archive["about"]))
            sums, log = (
                {name[4:]: archive[name] for name in archive if name.startswith(kind)}
                for kind in ("sum.", "log.")
            )
        if about["block"] != [self._owner, index, size]:
            raise DamagedBlockError(path)
        keys = {name: [Key(*key) for key in rows] for name, rows in about["keys"].items()}
        return Tally(size, sums, keys, about["counters"], about["warnings"], [log] if log else [])

    def _path(self, index: int, size: int) -> Path:
        return self.folder / f"block-{index:06d}-{size}.npz"


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / _MANIFEST
    if not path.is_file():
        return None
    try:
        manifest: dict[str, Any] = json.loads(files.read_text(path, "model_bytes"))
        version, _ = manifest["format"], int(manifest["seed"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged; delete it and run again with the same seed to reuse the blocks"
        ) from None
    if version != FORMAT:
        raise InputError(
            f"{path} has checkpoint format {brief(version)}, and this qsim reads format {FORMAT}; "
            "upgrade qsim, or give a new folder"
        )
    return manifest
