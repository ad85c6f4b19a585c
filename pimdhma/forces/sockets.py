"""A server for programs that speak the i-PI protocol. ASE does the talking; the listening is done here,
because ASE's own TCP server listens on every interface."""

import contextlib
import math
import re
import secrets
import select
import shlex
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError, RunError
from pimdhma.common.messages import log, plural
from pimdhma.deck.deck import Deck
from pimdhma.forces.folders import scratch_parent
from pimdhma.forces.lammps_data import supercell_data
from pimdhma.forces.lammps_input import unit_cell
from pimdhma.forces.source import Answers, triangular
from pimdhma.formats.atoms import require_ase, to_atoms
from pimdhma.parallel.children import child_environment, end_group, unlink_shared_memory
from pimdhma.parallel.lock import companion, exclusive
from pimdhma.parallel.stopping import Stop
from pimdhma.system.structure import Structure

# ${name} is the shell's.
_PLACEHOLDER = re.compile(r"\{(socket)\}|(?<!\$)\{(cells|nx|ny|nz|structure|lammps_data|scratch)\}")


def has_own_socket(deck: Deck) -> bool:
    """Whether each run invents a socket name and passes it to its clients, so that runs cannot collide."""
    return "{socket}" in (deck["model.command"] or "") and "model.socket" not in deck and "model.port" not in deck


class _PatientSocket:
    """Waits for a client as long as it may take, but no longer than to the next request to stop."""

    def __init__(self, connection: socket.socket, stop: Stop, timeout: float | None) -> None:
        connection.settimeout(0.1)
        self._connection, self._stop, self._timeout = connection, stop, timeout or math.inf

    def _retrying(self, call: Callable[[Any], Any], argument: Any) -> Any:
        deadline = time.monotonic() + self._timeout
        while time.monotonic() < deadline:
            with contextlib.suppress(TimeoutError):
                return call(argument)
            self._stop.check()
        raise TimeoutError(f"no answer within model.timeout = {self._timeout:g} s")

    def recv(self, size: int) -> bytes:
        return self._retrying(self._connection.recv, size)

    def sendall(self, content: bytes) -> None:
        rest = memoryview(content)
        while rest:
            rest = rest[self._retrying(self._connection.send, rest) :]


class SocketSource:
    batched = False

    def __init__(self, connection: socket.socket, stop: Stop, timeout: float | None) -> None:
        from ase.calculators.socketio import IPIProtocol

        if connection.family != socket.AF_UNIX:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._connection, self._protocol = connection, IPIProtocol(_PatientSocket(connection, stop, timeout))
        self._supercell = np.zeros((3, 3))

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"the socket client disconnected or stopped answering ({error or 'connection closed'})"
            ) from None
        except (AssertionError, UnicodeDecodeError) as error:
            raise RunError(f"the socket client sent NaN, or broke the i-PI protocol {error}".strip()) from None

    def send(self, supercell: Floats, positions: Floats, row: int) -> None:
        if not np.array_equal(supercell, self._supercell):
            # The protocol wants a triangular, right-handed cell, and LAMMPS silently relies on that.
            self._supercell, (self._cell, self._rotation) = supercell, triangular(supercell)
            self._inverse = np.linalg.inv(self._cell)
        with self._talking():
            status = self._protocol.status()
            if status == "NEEDINIT":
                # The bead's index, and a string of one zero byte, since some clients cannot read an empty one.
                self._protocol.sendmsg("INIT")
                self._protocol.send([row, 1], np.int32)
                self._protocol.send(0, np.byte)
                status = self._protocol.status()
            if status != "READY":
                raise AssertionError(status)
            # ASE transposes both, which gives h with edges in columns, and its inverse, as i-PI sends them.
            self._protocol.sendposdata(self._cell, self._inverse, positions[0] @ self._rotation)
            self._protocol.sendmsg("STATUS")

    def ready(self) -> bool:
        return bool(select.select([self._connection], [], [], 0)[0])

    def fileno(self) -> int:
        return self._connection.fileno()

    def receive(self) -> Answers:
        with self._talking():
            if (status := self._protocol.recvmsg()) != "HAVEDATA":
                raise AssertionError(status)
            energy, forces, virial, _ = self._protocol.sendrecv_force()
        # LAMMPS fills only one triangle.
        is_half = not (np.triu(virial, 1).any() and np.tril(virial, -1).any())
        virial = virial + virial.T - np.diag(np.diag(virial)) if is_half else (virial + virial.T) / 2
        back = self._rotation.T
        return np.array([energy]), (forces @ back)[None], (-back.T @ virial @ back)[None]

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._connection.send(b"EXIT".ljust(12))
        self._connection.close()


@contextlib.contextmanager
def _listen(deck: Deck, name: str) -> Iterator[tuple[socket.socket, str]]:
    with contextlib.ExitStack() as stack:
        try:
            if "model.port" in deck:
                host, port = deck["model.host"] or "127.0.0.1", deck["model.port"]
                where = f"{host}:{port}"
                family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
                server = stack.enter_context(socket.create_server(address, family=family))
            else:
                path = Path(where := f"/tmp/ipi_{name}")
                left_by_killed_run = companion(path, "lock").exists()
                stack.enter_context(exclusive(path))
                if left_by_killed_run and path.is_socket():
                    path.unlink()
                server = stack.enter_context(socket.socket(socket.AF_UNIX))
                server.bind(where)
                stack.callback(path.unlink, missing_ok=True)
                path.chmod(0o600)
                server.listen()
        except OSError as error:
            key = "model.port or model.host" if "model.port" in deck else "model.socket"
            raise InputError(f"cannot listen on {where}: {error.strerror or error}; change {key}") from None
        yield server, where


def _end(client: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(subprocess.TimeoutExpired):
        client.wait(0.5)
    end_group(client.pid)
    client.wait()


def _client_command(deck: Deck, structure: Structure, name: str, stack: contextlib.ExitStack) -> str:
    """model.command for one client. The files that it asks for are written to a folder of the client's own."""
    wanted = {match[1] or match[2] for match in _PLACEHOLDER.finditer(deck["model.command"])}
    if structure.reshaping and (asked := wanted & {"cells", "nx", "ny", "nz"}):
        raise InputError(
            f"model.command: {{{min(asked)}}} cannot describe this supercell, which is not a simple repeat of the unit "
            "cell; have the client read {structure} or {lammps_data}"
        )
    counts = list(map(str, structure.repeats))
    values = {"socket": name, "cells": " ".join(counts), **dict(zip(("nx", "ny", "nz"), counts, strict=True))}
    if wanted - values.keys():
        scratch = tempfile.TemporaryDirectory(prefix="pimdhma-", dir=scratch_parent(deck), ignore_cleanup_errors=True)
        folder = Path(stack.enter_context(scratch))
        paths = {"scratch": folder, "structure": folder / "supercell.extxyz", "lammps_data": folder / "supercell.data"}
        values |= {word: shlex.quote(str(path)) for word, path in paths.items()}
        if "structure" in wanted:
            require_ase("{structure}").io.write(paths["structure"], to_atoms(structure), parallel=False)
        if "lammps_data" in wanted:
            unit = unit_cell(deck, structure)
            text, _ = supercell_data(structure, unit, unit.style, structure.supercell, whole_molecules=False)
            paths["lammps_data"].write_text(text)
    return _PLACEHOLDER.sub(lambda match: values[match[1] or match[2]], deck["model.command"])


@contextlib.contextmanager
def connected_clients(deck: Deck, structure: Structure, stop: Stop, threads: int) -> Iterator[list[SocketSource]]:
    count, timeout, command = deck["model.workers"], deck["model.timeout"], deck["model.command"]
    name = deck["model.socket"] or (f"pimdhma-{secrets.token_hex(6)}" if has_own_socket(deck) else "pimdhma")
    with _listen(deck, name) as (server, where), contextlib.ExitStack() as stack:
        clients, since = [], time.monotonic()
        sources: list[SocketSource] = []
        for _ in range(count if command else 0):
            client = subprocess.Popen(
                _client_command(deck, structure, name, stack),
                shell=True,
                cwd=deck.folder,
                stdin=subprocess.DEVNULL,
                stdout=2,
                env=child_environment(threads),
                start_new_session=True,
            )
            clients.append(client)
            stack.callback(_end, client)
        log.info(f"Waiting for {plural(count, 'client')} on {where}.")
        while len(sources) < count:
            stop.check()
            if select.select([server], [], [], 0.1)[0]:
                sources.append(SocketSource(server.accept()[0], stop, timeout))
                stack.callback(sources[-1].close)
            elif failed := [client.returncode for client in clients if client.poll()]:
                raise RunError(f"model.command exited with status {failed[0]} before it connected to {where}")
            elif timeout and time.monotonic() - since > timeout:
                raise RunError(f"{len(sources)} of {count} clients connected to {where} within model.timeout")
        for client in clients:
            unlink_shared_memory(client.pid)
        yield sources
