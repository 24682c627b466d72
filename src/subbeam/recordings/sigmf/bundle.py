"""Finds the recordings behind a SigMF path: a pair of files, a collection, or an archive of either."""

from collections.abc import Callable
from pathlib import Path, PurePosixPath

from subbeam.core.errors import InputError, unknown_name
from subbeam.core.limits import MOST_CHANNELS, check_limit
from subbeam.recordings.sigmf.meta import Dataset, Fields, check_extensions, dataset, read_json
from subbeam.storage.archives import archived_files
from subbeam.storage.files import sibling
from subbeam.storage.stored import Extent

META, DATA, COLLECTION, ARCHIVE = ".sigmf-meta", ".sigmf-data", ".sigmf-collection", ".sigmf"
_PACKED = (".gz", ".xz", ".bz2", ".zip", ".tar", ".tgz")
# Gives the file of a bare name, which lies beside the one in hand.
Finder = Callable[[str], Extent | None]


def _in_folder(folder: Path) -> Path | None:
    """The one collection of a folder, or else its one recording."""
    files = sorted(file for file in folder.glob("*") if not file.name.startswith("."))
    for ending in (COLLECTION, META):
        if len(found := [file for file in files if file.suffix.lower() == ending]) > 1:
            listed = ", ".join(file.name for file in found[:20])
            raise InputError(f"{folder} is a folder with several SigMF recordings: {listed}. Name the one to read.")
        if found:
            return found[0]
    return None


def sigmf_file(path: Path) -> Path | None:
    """The file to open, if `path` is any part of a SigMF recording, their common stem or their folder."""
    if path.is_dir():
        return _in_folder(path)
    suffix = path.suffix.lower()
    if suffix in (META, COLLECTION) or (suffix == ARCHIVE and path.exists()):
        return path
    if ARCHIVE in [part.lower() for part in path.suffixes[-3:-1]] and suffix in _PACKED and path.is_file():
        return path
    stem = path.stem if path.is_file() or suffix in (DATA, ARCHIVE) else path.name
    found = (sibling(path.parent, stem + ending) for ending in (META, COLLECTION))
    return next(filter(None, found), None)


def _recording(meta_file: Extent, name: str, find: Finder, notes: list[str]) -> Dataset:
    meta = read_json(meta_file)
    header = Fields.of(meta.get("global"), "global", meta.where)
    data_name = _bare(header.get("core:dataset") or name[: -len(META)] + DATA)
    if (data := find(data_name)) is None:
        raise InputError(f"{meta.where} holds metadata only, and {data_name} is missing. Put that file beside it.")
    return dataset(meta, data, notes)


def _bare(name: object) -> str:
    """Metadata may name only files beside it."""
    return PurePosixPath(str(name).replace("\\", "/").replace("\0", "")).name[:250]


def _collection(file: Extent, find: Finder, notes: list[str]) -> tuple[list[Dataset], Fields]:
    collection = Fields.of(read_json(file).get("collection"), "collection", file.name)
    check_extensions(collection)
    streams, datasets = collection.items("core:streams"), []
    check_limit(f"The number of recordings in {file.name}", len(streams), MOST_CHANNELS)
    for stream in streams:
        given = (
            stream.get("name")
            if isinstance(stream, dict)
            else stream[0]
            if isinstance(stream, list) and stream
            else stream
        )
        name = _bare(given).removesuffix(META) + META
        if (meta_file := find(name)) is None:
            raise InputError(f"{file.name} lists {name}, which is missing. Put its files beside the collection.")
        datasets.append(_recording(meta_file, name, find, notes))
    if not datasets:
        raise InputError(f"{file.name} lists no recordings in core:streams. Give a {META} file instead.")
    return datasets, collection


def _chosen_member(path: Path, names: list[PurePosixPath], wanted: str | None) -> PurePosixPath:
    collections = [name for name in names if name.suffix.lower() == COLLECTION]
    recordings = [name for name in names if name.suffix.lower() == META]
    if wanted is not None:
        found = [
            name for name in collections + recordings if wanted in (name.stem, name.name, str(name.with_suffix("")))
        ]
        if not found:
            raise unknown_name(f"recording in {path}:", wanted, [name.stem for name in collections + recordings])
        return found[0]
    if not (candidates := collections or recordings):
        raise InputError(f"{path} holds no {META} file. It is cut off, or is not a SigMF archive.")
    if len(candidates) > 1:
        listed = ", ".join(str(name.with_suffix("")) for name in candidates[:20])
        raise InputError(f"{path} holds several recordings: {listed}. Pick one with --variable.")
    return candidates[0]


def open_bundle(path: Path, wanted: str | None, notes: list[str]) -> tuple[list[Dataset], Fields]:
    """The recordings, and the collection's own keys (none for a single recording)."""
    if path.suffix.lower() in (META, COLLECTION):
        name, file = path.name, Extent.of_file(path)

        def find(other: str) -> Extent | None:
            found = sibling(path.parent, other)
            return None if found is None else Extent.of_file(found)
    else:
        members = archived_files(path, "a SigMF archive")
        chosen = _chosen_member(path, list(members), wanted)
        name, file = chosen.name, members[chosen]

        def find(other: str) -> Extent | None:
            anywhere = (extent for member, extent in members.items() if member.name.lower() == other.lower())
            return members.get(chosen.parent / other) or next(anywhere, None)

    if name.lower().endswith(COLLECTION):
        return _collection(file, find, notes)
    return [_recording(file, name, find, notes)], Fields({}, file.name)
