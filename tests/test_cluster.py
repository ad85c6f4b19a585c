"""Habits that batch queues rely on."""

import errno
import fcntl
import os
import pty
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from support import (
    BIN,
    COMMAND,
    ROOT,
    assert_same_bits,
    cli,
    crystal,
    oscillator,
    plan_of,
    saved_step,
    start,
    wait_until,
    write,
)

import pimdhma
from pimdhma.parallel import machine
from pimdhma.parallel.children import child_environment
from pimdhma.parallel.lock import exclusive
from pimdhma.parallel.mpi import launched_ranks


def test_threads_follow_the_job_and_the_problem(monkeypatch):
    assert machine.available_cores() == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1000")
    assert machine.available_cores() <= len(os.sched_getaffinity(0))
    assert [
        plan_of(keys).default_threads(4) for keys in (oscillator(beads=4096), crystal(), crystal(cells=4, beads=64))
    ] == [1, 1, 4]


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        ("SLURM_NTASKS=4 SLURM_PROCID=0", 1),  # a batch script
        ("SLURM_NTASKS=4 SLURM_STEP_NUM_TASKS=4", 4),  # srun with pmix, or with no plug-in
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=5000", 1),
        ("SLURM_STEP_NUM_TASKS=2 PMI_SIZE=8", 8),  # mpiexec over two nodes
        ("PMIX_RANK=2", 3),
    ],
)
def test_copies_of_one_run_are_noticed(monkeypatch, variables, ranks):
    for entry in variables.split():
        monkeypatch.setenv(*entry.split("="))
    assert launched_ranks() == ranks
    if ranks > 1:
        with pytest.raises(pimdhma.InputError, match="would each do the same run"):
            pimdhma.run(oscillator(), "a.h5")


def test_children_keep_the_users_mpi_settings_but_not_the_rank(monkeypatch):
    kept, lost = {"HYDRA_IFACE", "HYDRA_BOOTSTRAP", "PMIX_MCA_gds"}, {"PMI_RANK", "PMIX_NAMESPACE", "HYDI_CONTROL_FD"}
    for name in kept | lost:
        monkeypatch.setenv(name, "1")
    assert child_environment(1).keys() & (kept | lost) == kept


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/memory.max": "7000000", "job/step/memory.max": "max", "job/cpu.max": "300000 100000"}),
        (
            "5:memory:/job/step\n3:cpu,cpuacct:/job\n1:name=systemd:/",
            {"memory/job/memory.limit_in_bytes": "7000000", "memory/memory.limit_in_bytes": str(2**63 - 4096)}
            | {"cpu,cpuacct/job/cpu.cfs_quota_us": "250000", "cpu,cpuacct/job/cpu.cfs_period_us": "100000"}
            | {"cpu,cpuacct/cpu.cfs_quota_us": "-1", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
        ),
    ],
)
def test_limits_of_control_groups_and_slurm(monkeypatch, membership, files):
    for name, text in (files | {"membership": membership}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", Path("membership"))
    monkeypatch.setattr(machine, "_CONTROL_GROUPS", Path())
    assert (machine.available_memory(), machine.job_cores(set(range(64)))) == (7_000_000, 3)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "3")
    assert (machine.available_memory(), machine.job_cores(set(range(64)))) == (6 << 20, 2)


def test_a_machine_without_linuxs_calls(monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.delenv("SLURM_CPUS_PER_TASK")
    monkeypatch.setattr(machine, "_MEMBERSHIP", Path("absent"))
    assert machine.available_cores() == os.cpu_count() and machine.available_memory() > 1e8


@pytest.mark.parametrize("call", ["flock", "lockf"])
def test_either_kind_of_lock_excludes_and_is_excluded(call):
    """Older versions take flock alone, and of another GPFS node's locks only lockf is seen."""
    take = f"import fcntl; f = open('.a.h5.lock', 'a'); fcntl.{call}(f, fcntl.LOCK_EX | fcntl.LOCK_NB)"
    with exclusive(Path("a.h5")):
        with pytest.raises(pimdhma.InputError, match="in use"), exclusive(Path("a.h5")):
            pass
        assert b"BlockingIOError" in subprocess.run([sys.executable, "-c", take], capture_output=True).stderr
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", take + "; input('held')"], **pipes) as holder:
        assert holder.stdout.read(4) == b"held"
        with pytest.raises(pimdhma.InputError, match="in use"), exclusive(Path("a.h5")):
            pass
        holder.communicate(b"\n")


def test_a_run_does_not_lock_itself_out_where_both_kinds_are_one(monkeypatch):
    """As on NFS and macOS."""
    holders = set()

    def lock_as(owner):
        def lock(descriptor, operation):
            if operation == fcntl.LOCK_UN:
                holders.discard(owner)
            elif holders - {owner}:
                raise OSError(errno.EAGAIN, "held")
            else:
                holders.add(owner)

        return lock

    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, lock_as(name))
    with exclusive(Path("a.h5")):
        assert holders == {"flock"}


def test_blas_starts_no_more_threads_than_the_job_has(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    script = """if True:
        from pimdhma.cli import main
        main(["check", "deck.toml"], standalone_mode=False)
        import threadpoolctl
        assert {pool["num_threads"] for pool in threadpoolctl.threadpool_info()} == {1}
    """
    write(crystal())
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_many_jobs_on_a_cold_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("PIMDHMA_CACHE_DIR", str(tmp_path / "cache"))
    # Two models, since a race between different signatures of one kernel is the dangerous one.
    decks = [
        write(oscillator(use=["td"]), "a.toml"),
        write(oscillator(use=["td"], kind="morse-bond", k3=None, k4=None, depth=50, alpha=0.1), "b.toml"),
    ]
    jobs = [start("run", decks[index % 2], "-o", f"{index}.h5") for index in range(4)]
    logs = [job.communicate()[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0] * 4 and any("Compiling" in log for log in logs)
    for index, name in enumerate(decks):
        assert "Compiling" not in cli("run", name, "-o", f"warm{index}.h5").stderr
        assert_same_bits(f"{index}.h5", f"warm{index}.h5")


def test_a_built_wheel_runs_with_nowhere_to_cache():
    source = shutil.copytree(ROOT / "pimdhma", "source/pimdhma", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, Path(source).parent)
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", ".", "source"],
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall("site")
    installed = set(Path("site").rglob("*"))
    assert {path.relative_to("site") for path in installed if path.suffix == ".py"} == {
        path.relative_to(ROOT) for path in (ROOT / "pimdhma").rglob("*.py")
    }
    # Permissions do not bind root, but nobody can make a folder inside a file.
    Path(f"pimdhma-{os.getuid()}").touch()
    blocked = {name: "/dev/null/home" for name in ("HOME", "XDG_CACHE_HOME", "PIMDHMA_CACHE_DIR")}
    done = cli(
        "run",
        write(oscillator(use=["td"])),
        PYTHONPATH="site",
        PYTHONDONTWRITEBYTECODE="1",
        TMPDIR=os.getcwd(),
        **blocked,
    )
    assert "no folder is writable" in done.stderr and "td" in done.stdout
    assert set(Path("site").rglob("*")) == installed


def test_redirected_logs_are_plain_in_any_locale():
    name = write(oscillator(steps=10**7, sample_every=1000), "été.toml")
    locale = {"LANG": "C", "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "FORCE_COLOR": "1"}
    stopped = cli("run", name, "--walltime", 2, status=75, **locale)
    text = stopped.stderr + cli("analyze", "été.h5", **locale).stdout
    assert text.isascii() and "\r" not in text and "\x1b" not in text and "hma-cubic" in text


def test_plain_progress_lines_give_the_time_left(monkeypatch, caplog):
    from pimdhma.report import progress

    clock = iter([0.0, 1.0, 10.0, 11.0])
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(clock))
    update = progress.PlainProgress()
    with caplog.at_level("INFO", "pimdhma"):
        for done in (100, 110, 200, 210):
            update(done, 1000)
    assert caplog.messages == ["step 200 of 1000 (20%), 0:01:20 left"]


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, "run", write(oscillator())],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"TERM": "xterm"},
    )
    assert process.wait() == 0
    shown = os.read(ours, 1 << 16).decode()
    assert "2200" in shown and "left" in shown and "\x1b[" in shown


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """A stand-in for scontrol, which notes its arguments."""
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> requeued\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{BIN}:{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_JOB_ID", "77")
    return ["bash", str(ROOT / "inputs" / "requeue.slurm"), "my deck.toml"]


def test_slurm_script_requeues_on_the_warning_signal(slurm):
    write(oscillator(steps=10**8, equilibration=0, sample_every=1000, checkpoint_interval=0.05), "my deck.toml")
    job = subprocess.Popen(slurm, stderr=subprocess.DEVNULL)
    wait_until(lambda: saved_step("my deck.h5") > 0)
    job.send_signal(signal.SIGUSR1)
    assert job.wait() == 0 and Path("requeued").read_text() == "requeue 77\n"


@pytest.mark.parametrize(
    ("keys", "status"), [(oscillator(), 0), (oscillator(timestep=1.9), 1), (oscillator(beads=0), 2)]
)
def test_slurm_script_does_not_requeue_otherwise(slurm, keys, status):
    write(keys, "my deck.toml")
    assert subprocess.run(slurm, capture_output=True).returncode == status and not Path("requeued").exists()


def test_slurm_script_runs_one_point_of_an_array(slurm, monkeypatch):
    write(oscillator(), "my deck.toml", "[sweep]\nreplicas = 3\n")
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "1")
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "77")
    subprocess.run([*slurm, "--walltime", "1e-9"], check=True, capture_output=True)
    assert Path("requeued").read_text() == "requeue 77_1\n"
    subprocess.run(slurm, check=True, capture_output=True)
    assert os.listdir("my deck") == ["replica=2.h5"] and pimdhma.analyze("my deck")["complete"]
