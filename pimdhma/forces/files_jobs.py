"""The numbered folders of `kind = "files"`: what goes into one, and what has come back."""

import contextlib
import hashlib
import itertools
import json
import os
import shutil
from pathlib import Path

import numpy as np

from pimdhma.common.errors import InputError, RunError
from pimdhma.common.messages import job_name, log
from pimdhma.deck import template
from pimdhma.deck.deck import Deck
from pimdhma.forces.batches import Answer, Call
from pimdhma.forces.source import NO_VIRIAL
from pimdhma.formats.atoms import to_atoms
from pimdhma.formats.dft.matching import matched
from pimdhma.formats.dft.reading import COMPRESSED, read_result
from pimdhma.formats.dft.result import Unusable
from pimdhma.formats.dft.template import Template
from pimdhma.formats.dft.writing import input_writer
from pimdhma.formats.listing import SITE_ARRAYS
from pimdhma.parallel.lock import companion
from pimdhma.system.structure import Structure

SKIP = "SKIP"  # The user gives a job up by making a file of this name in its folder.
_STAMP = ".pimdhma-call.json"


class JobFolders:
    def __init__(self, deck: Deck, structure: Structure, root: Path) -> None:
        """Writes nothing. Raises InputError for a template whose jobs would be wasted."""
        self.root, self.result_file = root, deck["model.result_file"]
        self._source = deck.folder / os.path.expanduser(deck["model.template"] or "")
        atoms = to_atoms(structure)
        arrays = {name: atoms.arrays[name] for name in SITE_ARRAYS if atoms.has(name)}
        files = template.within(deck["model.template"], deck.files)
        symbols = atoms.get_chemical_symbols()
        if "X" in symbols:
            raise InputError('model.species: kind = "files" needs the element of every atom, as in "Al"')
        self._template = Template(deck["model.input_file"], files, symbols, arrays, deck["model.stress"])
        self._write_inputs = input_writer(self._template)
        asked = [template.digest(files), deck["model.input_file"], symbols, [each.tolist() for each in arrays.values()]]
        self._digest = hashlib.sha256(json.dumps(asked).encode()).hexdigest()

    def folder(self, call: Call) -> Path:
        return self.root / job_name(call.number)

    def prepare(self, call: Call) -> None:
        """Sees that the job has its folder. One that is there is left alone, since its job may be running."""
        folder = self.folder(call)
        try:
            if self._is_of_another_run(call):
                replaced = Path(f"{self.root}-replaced")
                replaced.mkdir(exist_ok=True)
                names = (replaced / f"{folder.name}-{count}" for count in itertools.count(1))
                aside = folder.rename(next(name for name in names if not name.exists()))
                log.info(f"{folder} belonged to another run, and has been moved to {aside}.")
            if not folder.exists():
                # A queue that watches for folders must never see half of one.
                draft = companion(folder, "draft")
                shutil.rmtree(draft, ignore_errors=True)
                self._fill(draft, call)
                draft.rename(folder)
            elif not ((folder / self._template.input_file).exists() or self.results(call)):
                self._fill(folder, call)
        except OSError as error:
            raise RunError(f"cannot write the job {folder}: {error.strerror}; fix that, and run again") from None

    def _is_of_another_run(self, call: Call) -> bool:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):  # Then its result must speak for it.
            stamp = json.loads((self.folder(call) / _STAMP).read_text())
            geometry = np.vstack([call.supercell, call.positions])
            return stamp["digest"] != self._digest or not np.allclose(stamp["geometry"], geometry, rtol=0, atol=1e-6)
        return False

    def _fill(self, folder: Path, call: Call) -> None:
        written = self._write_inputs(call.supercell, call.positions)
        geometry = np.vstack([call.supercell, call.positions]).round(8).tolist()
        files = {_STAMP: json.dumps({"digest": self._digest, "geometry": geometry}).encode(), **self._template.files}
        for name, content in (files | {name: text.encode() for name, text in written.items()}).items():
            target, source = folder / name, self._source / name
            target.parent.mkdir(parents=True, exist_ok=True)
            if not content.startswith(template.NOT_STORED):
                target.write_bytes(content)
            elif source.is_file() and template.as_stored(source) == content:
                shutil.copyfile(source, target)
            else:
                raise InputError(f"{source} is missing or has changed, and the output does not store it; put it back")
            if content.startswith(b"#!") or os.access(source, os.X_OK):
                mode = target.stat().st_mode
                target.chmod(mode | (mode & 0o444) >> 2)

    def results(self, call: Call) -> list[Path]:
        """The result file, in each form in which it is there."""
        paths = [self.folder(call) / (self.result_file + ending) for ending in ("", *COMPRESSED)]
        return [path for path in paths if os.path.exists(path)]

    def read(self, call: Call) -> Answer | str | None:
        """The job's answer; or why its result is rejected; or None if it has none yet."""
        skip = self.folder(call) / SKIP
        if os.path.exists(skip):
            reason = ""
            with contextlib.suppress(OSError):
                reason = " ".join(skip.read_text(errors="replace").split())[:200]
            return Answer(np.nan, np.full_like(call.positions, np.nan), NO_VIRIAL, {"failed": reason or "skipped"})
        reasons = []
        for path in self.results(call):
            try:
                result, format = read_result(path, self._template.needs_stress)
                result = matched(result, self._template.elements, call.supercell, call.positions)
            except Unusable as error:
                reasons.append(f"{path.name} {error}")
                continue
            stress = result.stress if self._template.needs_stress else None
            virial = NO_VIRIAL if stress is None else abs(np.linalg.det(call.supercell)) * stress
            facts = {"settings": {"format": format, **result.settings}, "moments": dict(result.moments)}
            return Answer(result.energy, result.forces, virial, facts)
        return next(iter(reasons), None)
