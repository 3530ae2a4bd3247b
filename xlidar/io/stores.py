"""Where a Zarr store may be written, and how one is replaced at the least risk to the old one.

Saved models and their maps are Zarr stores: sets of "keys" (file-like names) with their bytes, in a
folder, in memory or in object storage. `resolve` turns whatever the user passed into a `Place`.
`check_writable` refuses to overwrite anything that is not a Zarr store. `staging` gives a temporary
place to write the new store to, and swaps it in only once it is whole. `replacing` does the same
for any local file.
"""

import json
import os
import shutil
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, MutableMapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ObjectStore, StorePath

from xlidar.errors import InputError, Message, Option, StoreError, XlidarError

# `sync` runs a store's asynchronous methods on Zarr's own event loop, where a store must be used.
# It is not public, but nothing public replaces it: `get_sync` and its kin work only for local and
# in-memory stores, and none of them lists keys.

Place = Path | StorePath
"""A folder of this machine, or a prefix in any other store."""

_NODE_DOCUMENTS = (".zgroup", ".zarray", "zarr.json")  # any of these marks a Zarr group or array
_ROOT_DOCUMENTS = (*_NODE_DOCUMENTS, ".zattrs", ".zmetadata")  # all the keys that hold metadata


def resolve(store: Any, *, writing: bool = True) -> Place:
    """The place that a path, an fsspec URL or mapper, a dict or a Zarr store stands for."""
    if isinstance(store, str) and ("://" in store or "::" in store):  # "::" chains fsspec URLs
        store = _from_url(store)
    elif isinstance(store, str | os.PathLike) and os.fspath(store):
        return Path(store).expanduser().resolve()
    elif isinstance(store, MutableMapping):
        store = FsspecStore.from_mapper(store) if hasattr(store, "fs") else MemoryStore(store)
    if not isinstance(store, Store | StorePath):
        raise InputError(f"Expected a path, a URL or a Zarr store; got {store!r:.80}.")
    place = store if isinstance(store, StorePath) else StorePath(store)
    if writing and (place.read_only or not place.store.supports_writes):
        raise StoreError(f"{place} is read-only. Open it for writing.")
    if writing and not place.store.supports_listing:
        raise StoreError(
            f"{place} is a {type(place.store).__name__}, which cannot list its keys, so what it "
            "holds cannot be protected. Write to another store."
        )
    if isinstance(place.store, LocalStore):
        return (place.store.root / place.path).resolve()
    if isinstance(place.store, FsspecStore) and "file" in _protocols(place.store):
        return Path(place.store.path, place.path).resolve()
    if isinstance(place.store, ObjectStore) and type(place.store.store).__name__ == "LocalStore":
        return Path(place.store.store.prefix or "/", place.path).resolve()
    with as_store_error(place):
        return sync(StorePath.open(place.store, place.path))


def holds_store(place: Place) -> bool:
    """True if a Zarr store is there, and False if nothing is. Anything else raises an error."""
    with as_store_error(place):
        if not _is_file(place):
            keys = as_keys(place)
            names = sync(_collect(keys.store.list_dir, keys.path))
            if not names:
                return False
            if any(_is_zarr_document(keys / name) for name in _NODE_DOCUMENTS if name in names):
                return True
    raise StoreError(
        f"{place} exists and is not a Zarr store, or is damaged beyond recognition, so it is never "
        "replaced. Choose another name."
    )


def check_writable(place: Place, *, overwrite: bool) -> bool:
    """Refuse a place that must not be written. Otherwise say whether it holds a store."""
    exists = holds_store(place)
    if exists and not overwrite:
        raise already_exists(place)
    return exists


def already_exists(place: object) -> StoreError:
    """The error for a place that is taken."""
    # A `Message` shows each `Option` as a Python keyword, or as a flag on the command line.
    overwrite = Option("overwrite", value=True)
    return StoreError(Message(f"{place} already exists. Pass ", overwrite, " to replace it."))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a free path to write a file or a folder to, and move that to `path` on success.

    Until then `path` is untouched, and may be read. Call `check_writable` first.
    """
    with as_store_error(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Not `mkdtemp`: on Windows, what is made in its private folder stays private when moved.
        scratch = path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}")
        scratch.mkdir()
    new, old = scratch / "new", scratch / "old"
    try:
        yield new
        with as_store_error(path):
            if path.is_dir():
                path.rename(old)
            new.replace(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(scratch, ignore_errors=True)


def staging(place: Place) -> AbstractContextManager[Place]:
    """Give a free place to write a store to, which replaces `place` on success."""
    return replacing(place) if isinstance(place, Path) else _replacing_keys(place)


@contextmanager
def _replacing_keys(place: StorePath) -> Iterator[StorePath]:
    """As `replacing`, for a store that cannot rename: the new keys are copied over at the end."""
    old_keys = list_keys(place)
    can_delete = place.store.supports_deletes
    if old_keys and not can_delete:
        raise StoreError(f"Nothing can be removed from {place}. Write to a new store.")
    new = place / f"staging-{uuid.uuid4().hex}" if can_delete else StorePath(MemoryStore())
    try:
        yield new
    except BaseException:
        with suppress(StoreError):  # The first error is the one to report.
            _delete_keys(new)
        raise
    try:
        copy_keys(new, place, stale=old_keys)
    except StoreError as error:
        if not can_delete:
            raise
        raise StoreError(
            f"{error}. What is there is incomplete, but the new store is whole in {new}. Open it "
            "there, and write it to a place with room."
        ) from error
    _delete_keys(new)


def _delete_keys(place: StorePath) -> None:
    with as_store_error(place):
        sync(place.delete_dir())


def copy_keys(source: StorePath, target: StorePath, *, stale: Iterable[str] = ()) -> None:
    """Copy a store's keys, and delete the `stale` keys of the store that it replaces.

    The root's metadata is copied first, so that the old metadata never describes a half-replaced
    store.
    """
    keys = list_keys(source)
    root = [key for key in _ROOT_DOCUMENTS if key in keys]
    with as_store_error(target):
        for key in root:
            _copy_key(source / key, target / key)
        for key in sorted(set(stale).difference(root), key=_metadata_first, reverse=True):
            sync((target / key).delete())
        for key in sorted(keys.difference(root), key=_metadata_first):
            _copy_key(source / key, target / key)


def _metadata_first(key: str) -> tuple[bool, str]:
    """A sort key. Icechunk, a versioned store, takes an array's chunks only after its metadata."""
    return key.rpartition("/")[2] not in _ROOT_DOCUMENTS, key


def list_keys(place: StorePath) -> set[str]:
    """Every key under a place, relative to it."""
    prefix = f"{place.path}/" if place.path else ""
    with as_store_error(place):
        return {key.removeprefix(prefix) for key in sync(_collect(place.store.list_prefix, prefix))}


def has_key(key: StorePath) -> bool:
    return sync(key.exists())


def as_keys(place: Place) -> StorePath:
    """A place as a `StorePath`, which is how Zarr addresses keys."""
    return StorePath(LocalStore(place)) if isinstance(place, Path) else place


def is_shared(place: StorePath) -> bool:
    """Whether other processes write to the same data, rather than to a copy in their memory."""
    if isinstance(place.store, FsspecStore):
        return not {"memory", "zip", "dir", "cached", "simplecache"} & _protocols(place.store)
    if isinstance(place.store, ObjectStore):
        return type(place.store.store).__name__ != "MemoryStore"
    return isinstance(place.store, LocalStore)


@contextmanager
def as_store_error(place: object) -> Iterator[None]:
    """Turn any error within, other than xlidar's own, into a `StoreError` that names the place.

    Wrap only reading and writing in it, or a failed computation would be blamed on the place.
    """
    try:
        yield
    except XlidarError:
        raise
    except Exception as error:  # Each kind of store, and GDAL, has errors of its own.
        raise StoreError(f"{place} cannot be written: {error}") from error


def _from_url(url: str) -> FsspecStore:
    try:
        return FsspecStore.from_url(url)
    except (ImportError, ValueError, OSError) as error:
        raise StoreError(f"{url} cannot be opened: {error}") from error


def _protocols(store: FsspecStore) -> set[str]:
    """The names of a store's fsspec file system, such as "s3", "file" or "memory"."""
    protocol = getattr(store.fs, "sync_fs", store.fs).protocol  # inside any asynchronous wrapper
    return {protocol} if isinstance(protocol, str) else set(protocol)


def _is_file(place: Place) -> bool:
    if isinstance(place, Path):
        return place.exists() and not place.is_dir()
    store = place.store
    return isinstance(store, FsspecStore) and sync(
        store.fs._isfile(f"{store.path}/{place.path}".rstrip("/"))
    )


def _is_zarr_document(key: StorePath) -> bool:
    content = sync(key.get())
    try:
        return content is not None and "zarr_format" in json.loads(content.to_bytes())
    except (ValueError, TypeError):
        return False


def _copy_key(source: StorePath, target: StorePath) -> None:
    content = sync(source.get())
    if content is None:
        raise StoreError(f"{source} vanished while it was being copied.")
    sync(target.set(content))


async def _collect(listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
    """Run one of a store's listings to its end. Some can begin only inside the event loop."""
    return [name async for name in listing(prefix)]
