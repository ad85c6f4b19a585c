"""Whole runs of `kind = "files"`, with a stand-in for the queue and ASE's EMT for the DFT code."""

import gzip
import os
import shutil
import subprocess
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.calculators.emt import EMT
from dft_texts import do_job
from support import BIN, ROOT, deck, write

import pimdhma

COPPER = dict(species="Cu", lattice_constant="3.6 Å", cells=2, temperature="400 K", pressure="0 GPa", beads=4)
COPPER |= {"steps": 400, "seed": 1, "surrogate.calls": 64}
VASP = dict(kind="files", template="dft", input_file="POSCAR", result_file="OUTCAR")


def vasp_deck(**keys):
    Path("dft").mkdir()
    Path("dft/INCAR").write_text("ENCUT = 400\n")
    Path("dft/POTCAR").write_text("TITEL = PAW_PBE Cu 22Jun2005\nlicensed numbers\n")
    return write(deck(**COPPER | VASP | keys))


class FaultyQueue:
    """Does most of the jobs that wait, in any order. Some are spoilt the first time."""

    def __init__(self):
        self.random, self.seen, self.spoilt, self.reasons = np.random.default_rng(1), set(), {}, set()

    def work(self, report):
        assert report.rejected.keys() == self.spoilt.keys() <= set(report.waiting)
        assert all(word in report.rejected[folder] for folder, word in self.spoilt.items())
        self.reasons |= set(self.spoilt.values())
        self.spoilt = {}
        for folder in self.random.permutation(report.waiting).tolist():
            result, fault = Path(folder, "OUTCAR"), None if folder in self.seen else int(folder[-4:]) % 8
            self.seen.add(folder)
            if fault == 0:  # It is still in the queue.
                continue
            do_job(folder, "POSCAR", "OUTCAR", iterations=40 if fault == 2 else 9)
            if fault == 2:
                self.spoilt[folder] = "unconverged"
            elif fault == 3:
                result.write_text(result.read_text()[:-200])
                self.spoilt[folder] = "truncated"
            elif fault == 4 and Path("first").exists():
                shutil.copy("first", result)
                self.spoilt[folder] = "another geometry"
            elif fault == 5:
                Path(folder, "OUTCAR.gz").write_bytes(gzip.compress(result.read_bytes()))
                result.rename("first")


def test_a_faulty_queue_gives_what_the_calculator_itself_gives(tmp_path):
    direct = pimdhma.run(deck(kind="ase", calculator="ase.calculators.emt:EMT", **COPPER), "direct.h5", threads=1)
    os.mkdir("here"), os.chdir("here")
    name, queue = vasp_deck(), FaultyQueue()
    for turn in range(30):
        try:
            found = pimdhma.run(name, threads=1)
            break
        except pimdhma.Waiting as report:
            for folder in set(map(str, Path("deck-jobs").iterdir())) - set(report.waiting):
                shutil.rmtree(folder)
            queue.work(report)
        os.chdir(Path.cwd().rename(tmp_path / f"moved {turn}"))
    assert queue.reasons == {"unconverged", "truncated", "another geometry"}
    assert found["complete"] and found["force_calls"] == len(queue.seen) <= 64
    for quantity in ("volume", "thermal_expansion", "bulk_modulus", "heat_capacity_p", "energy"):
        ours, theirs = (each["properties"][quantity] for each in (found, direct))
        assert abs(ours["mean"] - theirs["mean"]) < 4 * np.hypot(ours["error"], theirs["error"]), quantity

    shutil.rmtree("deck-jobs"), shutil.rmtree("dft")
    assert b"ENCUT = 400" in Path("deck.h5").read_bytes() and b"licensed numbers" not in Path("deck.h5").read_bytes()
    assert pimdhma.run("deck.h5", threads=1)["properties"] == found["properties"]
    assert pimdhma.export("deck.h5", calls="calls.xyz")["frames"] == found["force_calls"]
    frames = ase.io.read("calls.xyz", ":")
    assert [frame.info["call"] for frame in frames] == sorted(int(folder[-4:]) for folder in queue.seen)
    for frame in frames[::20]:
        again = frame.copy()
        again.calc = EMT()
        assert frame.get_potential_energy() == pytest.approx(again.get_potential_energy(), abs=1e-7)
        np.testing.assert_allclose(frame.get_forces(), again.get_forces(), atol=1e-6)
        np.testing.assert_allclose(frame.get_stress(), again.get_stress(), atol=1e-7)


def test_skipped_jobs_and_odd_settings_reach_the_result():
    name = vasp_deck(pressure=None, classical=True, beads=None, **{"surrogate.calls": 50})
    for _ in range(10):
        try:
            found = pimdhma.run(name, threads=1)
            break
        except pimdhma.Waiting as report:
            for folder in report.waiting:
                do_job(folder, "POSCAR", "OUTCAR", cutoff=300 if folder.endswith("12") else 400)
            Path(report.waiting[1], "SKIP").touch()
    warnings = dict(warning.split(": ", 1) for warning in found["warnings"])
    assert '"ENCUT = 300" in 0012' in warnings["settings"] and "(0002, " in warnings["skipped"]
    assert found["complete"] and np.isfinite(found["properties"]["heat_capacity"]["error"])


def test_a_bad_template_costs_no_job():
    name = vasp_deck()
    Path("dft/INCAR").write_text("NSW = 50\nIBRION = 2\n")
    for command in (pimdhma.check, pimdhma.run):
        with pytest.raises(pimdhma.InputError, match="INCAR asks for a relaxation"):
            command(name)
    assert not Path("deck-jobs").exists()


def test_the_slurm_loop_submits_what_waits_and_stops_when_nothing_comes_back(tmp_path):
    Path("sbatch").write_text('#!/bin/sh\necho "$PIMDHMA_SUBMITTED|$@" >> submitted\necho "77;cluster"\n')
    Path("srun").write_text("#!/bin/sh\npwd\n")
    Path("sbatch").chmod(0o755), Path("srun").chmod(0o755)
    loop, job = (str(ROOT / "inputs" / "dft" / name) for name in ("loop.slurm", "job.slurm"))
    environment = os.environ | {"PATH": f"{tmp_path}:{BIN}:{os.environ['PATH']}"}
    subprocess.run(["bash", loop, vasp_deck(), "-o", "my run.h5"], env=environment, check=True, capture_output=True)
    numbers = ",".join(str(int(folder.name)) for folder in sorted(Path("my run-jobs").iterdir()))
    assert Path("submitted").read_text().splitlines() == [
        f"|--parsable --array={numbers} job.slurm my run-jobs",
        f"{numbers}|--export=ALL --dependency=afterany:77 {loop} deck.toml -o my run.h5",
    ]
    subprocess.run(["bash", job, "my run-jobs"], env=environment | {"SLURM_ARRAY_TASK_ID": "8"}, check=True)
    assert Path("my run-jobs/0008/pw.out").read_text().endswith("my run-jobs/0008\n")
    environment["PIMDHMA_SUBMITTED"] = numbers
    again = subprocess.run(["bash", loop, "deck.toml", "-o", "my run.h5"], env=environment, capture_output=True)
    assert again.returncode == 76 and Path("submitted").read_text().count("\n") == 2
