"""A folder of finished blocks, from which a study resumes."""

import hashlib
import io
import json
import operator
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsim.core import files
from qsim.core.errors import InputError, brief
from qsim.replication.tally import Tally
from qsim.results.estimates import Key

FORMAT = 2
_MANIFEST = "checkpoint.json"
_EARLIER = "owner of the format 1 blocks"
_OPTIONS, _BLOCK_SIZE = "set of options", "block size"
_FORMAT_1_KEYS = ("format", "model", "method", "seed", _OPTIONS, _BLOCK_SIZE)


class DamagedBlockError(Exception):
    """A block's file fails its checksum, or belongs to another study."""


def stored(folder: files.PathLike, key: str) -> Any:
    """The "seed" or the "method" of the checkpoint in `folder`, or None if there is none."""
    return (_read_manifest(Path(folder)) or {}).get(key)


class Checkpoint:
    """`checkpoint.json` identifies the study, and each block is one NumPy archive of sums.

    A folder keeps the block size with which it was begun. One of format 1 becomes one of format 2,
    and keeps its blocks.
    """

    def __init__(
        self,
        folder: files.PathLike,
        identity: Mapping[str, Any],
        options: Mapping[str, Any],
        block_size: int,
    ) -> None:
        self.folder = Path(folder)
        given = {"format": FORMAT, **identity, _OPTIONS: options, _BLOCK_SIZE: block_size}
        wanted = json.loads(json.dumps(given, default=repr))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot make the checkpoint folder {folder}: {error.strerror}; give another path"
            ) from None
        manifest = found = _read_manifest(self.folder)
        if found and found["format"] == 1:
            earlier = {key: found.get(key) for key in _FORMAT_1_KEYS}
            manifest = wanted | earlier | {"format": FORMAT, _EARLIER: _digest(earlier)}
            manifest[_OPTIONS] = wanted[_OPTIONS] | found[_OPTIONS]
        manifest = manifest or wanted
        wanted[_BLOCK_SIZE] = manifest[_BLOCK_SIZE]
        self._check_same(manifest, wanted)
        self.block_size: int = wanted[_BLOCK_SIZE]
        self._owner, self._earlier_owner = _digest(wanted), manifest.get(_EARLIER)
        if manifest != found:
            files.write_text(self.folder / _MANIFEST, json.dumps(manifest, indent=2) + "\n")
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
        _write_archive(content, arrays)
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
        owner, *place = about["block"]
        if owner not in (self._owner, self._earlier_owner) or place != [index, size]:
            raise DamagedBlockError(path)
        keys = {name: [Key(*key) for key in rows] for name, rows in about["keys"].items()}
        tally = Tally(size, sums, keys, about["counters"], about["warnings"], [log] if log else [])
        return tally if owner == self._owner else Tally(earlier=tally)

    def _check_same(self, manifest: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
        for key, value in wanted.items():
            if manifest.get(key) != value:
                is_hash = isinstance(value, str) and len(value) >= 64
                shown = "" if is_hash else f" ({brief(manifest.get(key))}, not {brief(value)})"
                raise InputError(
                    f"the checkpoint in {self.folder} was made with another {key}{shown}; "
                    "use the same one, or give a new folder"
                )

    def _path(self, index: int, size: int) -> Path:
        return self.folder / f"block-{index:06d}-{size}.npz"


def _write_archive(file: io.BytesIO, arrays: Mapping[str, Any]) -> None:
    """As `np.savez` does, but with the histograms, which are mostly zeros, quickly compressed."""
    with zipfile.ZipFile(file, "w", compresslevel=1) as archive:
        for name, array in arrays.items():
            sparse = name.startswith(("sum.durations", "sum.frequencies"))
            archive.compression = zipfile.ZIP_DEFLATED if sparse else zipfile.ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _digest(identity: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()


def _read_manifest(folder: Path) -> dict[str, Any] | None:
    path = folder / _MANIFEST
    if not path.is_file():
        return None
    try:
        manifest: dict[str, Any] = json.loads(files.read_text(path, "model_bytes"))
        version, manifest["seed"] = manifest["format"], int(manifest["seed"])
        if version in (1, FORMAT) and not (
            isinstance(manifest[_OPTIONS], dict) and operator.index(manifest[_BLOCK_SIZE]) > 0
        ):
            raise ValueError
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged; delete it and run again with the same seed to reuse the blocks"
        ) from None
    if version not in (1, FORMAT):
        raise InputError(
            f"{path} has checkpoint format {brief(version)}, and this qsim reads formats up to "
            f"{FORMAT}; upgrade qsim, or give a new folder"
        )
    return manifest
