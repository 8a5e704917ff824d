"""Which files a path in the catalog means. Every command runs this, so it stays light."""

import glob
import os
import re
from collections.abc import Iterable
from itertools import takewhile
from pathlib import Path, PurePath

from stages.contract import InputError

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")
SHEET_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
PARQUET_SUFFIXES = (".parquet", ".pq", ".geoparquet")
VECTOR_SUFFIXES = (".shp", ".gpkg", ".geojson", ".geojsonl", ".json", ".zip")
NETCDF_SUFFIXES = (".nc", ".nc4")
GEOTIFF_SUFFIXES = (".tif", ".tiff")
SPATIAL_SUFFIXES = (*PARQUET_SUFFIXES, *VECTOR_SUFFIXES, *NETCDF_SUFFIXES)
"""The formats that may declare a coordinate system."""
TABLE_SUFFIXES = (*TEXT_SUFFIXES, *SHEET_SUFFIXES, *PARQUET_SUFFIXES, *NETCDF_SUFFIXES)

# In a folder, these are usually notes, settings and the archives that the rest came from.
_FOLDER_SUFFIXES = {*TEXT_SUFFIXES, *SHEET_SUFFIXES, *SPATIAL_SUFFIXES} - {".txt", ".json", ".zip"}
_GEOTIFF_SIDE_FILES = (
    ".tfw",
    ".tifw",
    ".tiffw",
    ".wld",
    ".tab",
    ".aux",
    ".aux.xml",
    ".xml",
    ".msk",
)
_SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")
_BESIDE_A_SHAPEFILE = (
    *_SHAPEFILE_PARTS,
    ".qix",
    ".qmd",
    ".qpj",
    ".sbn",
    ".sbx",
    ".xml",
    ".geojson",
)
_LOCK_PREFIX = "~$"  # Excel keeps such a file beside each open workbook.
_TEMPORARY_FOLDERS = ("_temporary", "__MACOSX")
_OUTPUT_MARKERS = ("catalog.lock.json", ".haarcast")
_OUTPUT_PART = re.compile(r"part-\d{5,}\.parquet")
_URL = re.compile(r"([a-z][a-z0-9+.-]+::?)+/|/vsi[a-z0-9_]+/", re.IGNORECASE)
_YEAR = re.compile(r"(?<!\d)(?:1[89]|20)\d\d(?!\d)")
_YEAR_FOLDER = re.compile(r"year=(\d{1,4})")


def find_files(entries: Iterable[str], folder: Path) -> list[Path]:
    """The files that some paths, folders or patterns name, each once, in name order."""
    found: dict[Path, Path] = {}
    for entry in entries:
        if not (folder / entry).exists():
            require_local(entry)
        matches = _matches(Path(entry).expanduser(), folder)
        if not matches:
            raise InputError(
                f"source.path: no file in a known format matches '{entry}'. "
                f"Paths are relative to {folder}."
            )
        for path in matches:
            found.setdefault(path.resolve(), path)
    return sorted(found.values(), key=lambda path: display_name(path, folder))


def require_local(path: str | PurePath) -> None:
    """Refuse a URL, which would pass for a folder named `s3:`. A `Path` keeps only one slash."""
    if _URL.match(path.as_posix() if isinstance(path, PurePath) else path.strip()):
        raise InputError(
            f"'{path}' is a URL, and haarcast reads and writes only local paths. "
            "Use a local or mounted folder, and copy the files to or from there."
        )


def companions(path: Path) -> list[Path]:
    """The other files that GDAL reads with this one, where they exist.

    GDAL could list a GeoTIFF's itself, but loading it would slow every command.
    """
    suffix = suffix_of(path)
    if suffix == ".shp":
        return _shapefile_parts(path)
    if suffix == ".gpkg":
        return _write_ahead_log(path)
    return _geotiff_side_files(path) if suffix in GEOTIFF_SUFFIXES else []


def _shapefile_parts(path: Path) -> list[Path]:
    spellings = ((suffix, suffix.upper()) for suffix in _SHAPEFILE_PARTS)
    found = (next(filter(Path.is_file, map(path.with_suffix, each)), None) for each in spellings)
    return [file for file in found if file]


def _write_ahead_log(path: Path) -> list[Path]:
    """While an editor has a GeoPackage open, SQLite keeps the saved edits in a second file."""
    log = Path(f"{path.resolve() if path.is_symlink() else path}-wal")
    try:
        return [log] if log.stat().st_size else []  # A reader alone leaves an empty one.
    except OSError:
        return []


def _geotiff_side_files(path: Path) -> list[Path]:
    """The files that may give its position, system, nodata or mask, in any letter case."""
    bases = path.stem.lower(), path.name.lower()
    names = {base + ending for base in bases for ending in _GEOTIFF_SIDE_FILES}
    return sorted(file for file in path.parent.glob("*") if file.name.lower() in names)


def display_name(path: Path, folder: Path) -> str:
    """A file's name as the catalog would spell it, which survives moving the project."""
    return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def suffix_of(path: PurePath) -> str:
    """The ending that names a file's format, in lower case: `.csv` or `.csv.gz`."""
    suffix = path.suffix.lower()
    return Path(path.stem).suffix.lower() + suffix if suffix == ".gz" else suffix


def is_leftover(path: PurePath) -> bool:
    """Whether a search passes over a file, given its path from where the search began.

    Writers of Parquet datasets mark what is unfinished, and their own records, with `_`.
    """
    parts = [part for part in path.parts if part != ".."]
    if any(part.startswith((".", _LOCK_PREFIX)) or part in _TEMPORARY_FOLDERS for part in parts):
        return True
    marked = any(part.startswith("_") and "=" not in part for part in parts)
    return marked and (suffix_of(path) in PARQUET_SUFFIXES or not path.suffix)


def year_in_name(name: str) -> int | None:
    """A file's year: that of a `year=...` folder above it, or the only one in its name or zip's.

    >>> [year_in_name(name) for name in ("p_2013.csv", "2003-2013.csv", "year=1999/b=1/a.parquet")]
    [2013, None, 1999]
    """
    path = Path(name)
    for folder in path.parents:
        if partition := _YEAR_FOLDER.fullmatch(folder.name.lower()):
            return int(partition[1])
    for each in (path, *(folder for folder in path.parents if suffix_of(folder) == ".zip")):
        if years := set(_YEAR.findall(each.stem)):
            return int(years.pop()) if len(years) == 1 else None
    return None


def _matches(entry: Path, folder: Path) -> list[Path]:
    path = folder / entry
    if path.is_file():
        return [path]
    if path.is_dir():
        root, found = path, _files_under(path)
    else:
        root = folder.joinpath(*takewhile(lambda part: not glob.has_magic(part), entry.parts))
        # Unlike Path.glob, this takes absolute patterns and passes over hidden files.
        names = glob.glob(str(entry), root_dir=folder, recursive=True)  # noqa: PTH207
        found = [file for name in names for file in _files_at(folder / name)]
    _require_no_history(root)
    found = [file for file in found if not is_leftover(Path(os.path.relpath(file, root)))]
    # Publishers often put a layer's GeoJSON beside its shapefile, and it must not count twice.
    shapefiles = {file.with_suffix("") for file in found if suffix_of(file) == ".shp"}
    beside = {Path(f"{stem}{suffix}") for stem in shapefiles for suffix in _BESIDE_A_SHAPEFILE}
    found = [file for file in found if file.with_suffix(file.suffix.lower()) not in beside]
    return sorted(file for file in found if not _is_output(file, root))


def _require_no_history(root: Path) -> None:
    """A Delta table keeps the files that it has replaced, and only its log tells them apart."""
    if any(b'"remove"' in log.read_bytes() for log in root.glob("_delta_log/*.json")):
        raise InputError(
            f"{root} is a Delta table that keeps its earlier versions. Export it as Parquet."
        )


def _files_at(path: Path) -> list[Path]:
    return _files_under(path) if path.is_dir() else [path]


def _files_under(root: Path) -> list[Path]:
    files = []
    for parent, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not name.startswith(".")]
        files += [Path(parent, name) for name in names if not name.startswith(".")]
    return [file for file in files if suffix_of(file) in _FOLDER_SUFFIXES]


def _is_output(file: Path, root: Path) -> bool:
    """Whether a search from `root` has strayed into an output folder and met what a run wrote."""
    if not _OUTPUT_PART.fullmatch(file.name):
        return file.name in _OUTPUT_MARKERS
    dataset = file.parent.parent if _YEAR_FOLDER.fullmatch(file.parent.name) else file.parent
    output = dataset.parent
    return output.is_relative_to(root) and any((output / mark).exists() for mark in _OUTPUT_MARKERS)
