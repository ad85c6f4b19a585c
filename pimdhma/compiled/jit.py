"""The decorators for compiled code, and its cache on disk.

numba's own cache does not fit a cluster: it needs a writable folder, misses edits to the modules that a
kernel calls, and numbers its files through an index that two processes can corrupt by racing. Here a
file's name is a hash of all that its code depends on, and it appears by an atomic rename.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.extending import register_jitable

from pimdhma.common.messages import log

# No fastmath: reassociation would make sums depend on how work is split, and would drop NaN.
# Kernels allocate nothing, so reference counting (the NRT) is only overhead.
OPTIONS = {"error_model": "numpy", "_nrt": False}
INLINE = {"forceinline": True, **OPTIONS}
_FORMULA_FILES = ("potentials.py", "elementary.py", "formulas.py", "fitted.py")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk."""
    dispatcher = numba.njit(nogil=True, **OPTIONS)(function)
    dispatcher._cache = _HashedCache(f"{function.__module__}.{function.__qualname__}")
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function into each kernel that calls it."""
    return register_jitable(**INLINE)(function)


@functools.cache
def cache_folder() -> Path | None:
    """The first usable cache folder, or None."""
    chosen = os.environ.get("PIMDHMA_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = [Path(chosen)] if chosen else []
    candidates.append(Path(home_cache, "pimdhma"))
    with contextlib.suppress(OSError):
        candidates.append(Path(tempfile.gettempdir(), f"pimdhma-{os.getuid()}"))
    for folder in candidates:
        with contextlib.suppress(OSError):
            if folder.is_absolute() or folder == Path(chosen or ""):
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                # Cached code is executed, so a folder that another user planted will not do.
                if folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK):
                    return folder
    return None


@functools.cache
def _source_hash() -> str:
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(f"{sys.version} {numba.__version__}".encode())
    for source in sorted(package.rglob("*.py")):
        content = source.read_bytes()
        # Kernels are built from the modules that use this package's tools, and from those with formulas.
        if b"pimdhma.compiled" in content or source.name in _FORMULA_FILES:
            digest.update(content)
    return digest.hexdigest()


@functools.cache
def _announce_compiling() -> None:
    folder = cache_folder()
    kept = f"later runs load them from {folder}" if folder else "no folder is writable to keep them"
    log.info(f"Compiling kernels, which takes up to a minute; {kept}.")


class _HashedCache(NullCache):
    def __init__(self, name: str) -> None:
        self._name = name

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        key = f"{_source_hash()} {signature} {codegen.magic_tuple()}"
        return folder and folder / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        target_context.refresh()
        path = self._path(signature, target_context.codegen())
        with contextlib.suppress(OSError):
            content = path.read_bytes() if path else b""
            if content[:32] == hashlib.sha256(content[32:]).digest():
                return CompileResult._rebuild(target_context, *pickle.loads(content[32:]))
        _announce_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        if path is None:
            return
        payload = serialize.dumps(result._reduce())
        partial = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
        try:
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
        except OSError:  # A full cache disk costs time only.
            with contextlib.suppress(OSError):
                partial.unlink()
