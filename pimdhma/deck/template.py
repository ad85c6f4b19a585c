"""The folder whose files go into each job of `kind = "files"`, as a deck holds it."""

import errno
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath

# In place of a file that must not or need not be stored, the deck holds this and the file's checksum.
NOT_STORED = b"pimdhma does not store this file. Its SHA-256 is "
_LARGEST_STORED, _MOST_FILES = 1 << 20, 200
_LICENSED_NAME = re.compile(r"(?i).*(potcar|licen[cs]e|vdw_kernel).*|.*\.lic")
_LICENSED_TEXT = re.compile(rb"End of Dataset|parameters from PSCTR")
# Lines of comment, and the settings of VASP, pw.x and FHI-aims that change the way to a result and not the result.
_HARMLESS = re.compile(
    rb"(?im)^[ \t]*[#!].*|\b(?:NELM(?:IN|DL)?|I?ALGO|[AB]MIX(?:_MAG)?|AMIN|IMIX|MAXMIX|NCORE|[NK]PAR|NSIM|LWAVE|LCHARG"
    rb"|electron_maxstep|mixing_(?:beta|mode|ndim)|diagonalization|startingwfc|max_seconds|disk_io|outdir|pseudo_dir)"
    rb"""[ \t]*=[ \t]*(?:'[^'\n]*'|"[^"\n]*"|[^\s,;/]+)"""
    rb"|^[ \t]*(?:sc_iter_limit|(?:charge|spin)_mix_param|mixer|n_max_pulay)[ \t].*"
)


def read_template(folder: Path, archived: Mapping[str, bytes], name: str, result_file: str) -> dict[str, bytes]:
    """By "name/path", from `archived` if it has any. A trial's result is left out, or each job would seem done."""
    if found := within(name, archived):
        return {f"{name}/{path}": content for path, content in found.items()}
    root = folder / os.path.expanduser(name)
    if not root.is_dir():
        raise OSError(errno.ENOENT, f"there is no folder {root}")
    if folder.resolve().is_relative_to(root.resolve()):
        raise OSError(errno.EINVAL, "it holds the deck itself, and needs to be a folder of its own")
    files = {}
    for count, path in enumerate(_files_in(root)):
        if count == _MOST_FILES:
            raise OSError(errno.E2BIG, f"it has over {_MOST_FILES} files, and should have only the inputs of one job")
        if not re.fullmatch(re.escape(result_file) + r"(\.gz|\.bz2|\.xz)?", inner := path.relative_to(root).as_posix()):
            try:
                files[f"{name}/{inner}"] = as_stored(path)
            except OSError as error:
                raise OSError(error.errno, f"cannot read {path} ({error.strerror})") from None
    if not files:
        raise OSError(errno.ENOENT, f"the folder {root} has no input in it")
    return files


def _files_in(folder: Path) -> Iterator[Path]:
    for path in sorted(folder.iterdir()):
        if not (path.name.startswith(".") or path.name.endswith("~") or path.name == "__pycache__"):
            yield from _files_in(path) if path.is_dir() else [path]


def as_stored(path: Path) -> bytes:
    """The content; or for a licensed or large file its checksum, and the titles of the potentials in a POTCAR."""
    with path.open("rb") as file:
        start = file.read(16 * _LARGEST_STORED)
        if not (len(start) > _LARGEST_STORED or _LICENSED_NAME.fullmatch(path.name) or _LICENSED_TEXT.search(start)):
            return start
        file.seek(0)
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    return b"\n".join([NOT_STORED + checksum.encode(), *re.findall(rb"TITEL *=[ -~]{1,60}", start), b""])


def within(name: str | None, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Those of a deck's files that are in the template, by their paths there."""
    inner = {path.removeprefix(f"{name}/"): files[path] for path in files if name and path.startswith(f"{name}/")}
    return {path: content for path, content in inner.items() if is_inside(path)}


def is_inside(path: str) -> bool:
    """Whether a path stays within the folder that it starts from."""
    parts = PurePosixPath(path)
    return bool(parts.parts) and not parts.is_absolute() and ".." not in parts.parts


def digest(files: Mapping[str, bytes]) -> str:
    """Equal for templates that ask for the same calculation."""
    words = [(path, re.findall(rb"[^\s,;]+", _HARMLESS.sub(b"", files[path]))) for path in sorted(files)]
    return hashlib.sha256(repr(words).encode()).hexdigest()
