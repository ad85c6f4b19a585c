"""The surrogate: its compiled model, its fit and its training."""

import functools
import pickle
import subprocess
import sys
from dataclasses import replace

import ase
import numpy as np
import pytest
import solids
from ase.neighborlist import neighbor_list
from scipy.optimize import minimize_scalar

from pimdhma.common.errors import InputError
from pimdhma.common.units import GIGAPASCAL, HBAR, KELVIN
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.methods import training, training_checks
from pimdhma.methods.training_survey import State
from pimdhma.surrogate.calls import Calls
from pimdhma.surrogate.coverage import HOLE, overshoots
from pimdhma.surrogate.fit import Degrees, fit_surrogate
from pimdhma.surrogate.fitted import Surrogate
from pimdhma.surrogate.model import SurrogateModel
from pimdhma.system.structure import LATTICES, Structure


def crystal(kind, masses=None):
    if kind == "triclinic":
        cell = np.array([[3.4, 0.1, 0.3], [0.5, 3.6, -0.2], [0.2, 0.7, 3.9]])
        fractions, names = np.array([[0, 0, 0], [0.45, 0.55, 0.1], [0.3, 0.2, 0.58]]), ["O", "H", "O"]
        return Structure.crystal(cell, fractions, names, masses or [16, 1, 16], (2, 1, 3))
    if kind == "one atom":  # Every bond joins it to its own image.
        return Structure.crystal(2.7 * np.eye(3), np.zeros((1, 3)), ["Po"], [209], (1, 1, 2))
    edges, fractions = LATTICES["hcp" if kind == "wurtzite" else kind]
    if kind == "wurtzite":
        fractions = [*fractions, *(np.array(fractions) + [0, 0, 0.37])]
        cell, names = 3.6 * edges * [1, 1, 1.6], ["N", "N", "Ga", "Ga"]
        return Structure.crystal(cell, np.array(fractions), names, masses or [14, 14, 70, 70], (2, 2, 1))
    return Structure.crystal(3.9 * edges, np.array(fractions), ["Al"] * 4, masses or [27] * 4, (2, 2, 2))


def atoms_of(structure, deformation=None):
    order = structure.user_order
    deformed = structure if deformation is None else structure.deformed(deformation)
    return ase.Atoms(positions=deformed.sites[order], cell=deformed.supercell, pbc=True)


def calls_of(structure, answer, deformations, displacements):
    """`answer` takes atoms and positions, and gives the energy, the forces and the virial, in the user's order."""
    order, found = structure.user_order, []
    for deformation, moves in zip(deformations, displacements, strict=True):
        atoms = atoms_of(structure, deformation)
        energy, forces, virial = answer(atoms, atoms.positions + moves[order])
        found.append((energy, forces[np.argsort(order)], virial))
    columns = [np.array([each[k] for each in found], float) for k in range(3)]
    shapes = (-1,), displacements.shape, (-1, 3, 3)
    return Calls(
        deformations, displacements, *(each.reshape(shape) for each, shape in zip(columns, shapes, strict=True))
    )


def from_calculator(calculator):
    def answer(atoms, positions):
        found = calculator.calculate_batch(atoms, positions[None])
        stress = found["stress"][0] if "stress" in found else np.full((3, 3), np.nan)
        return found["energy"][0], found["forces"][0], stress * atoms.cell.volume

    return answer


def pairs_and_density(structure, reach, embedding=0.0):
    """Bonds that are quartic in 1/r, which a surrogate can represent, and an embedding energy, which it cannot."""
    i, j, shifts = neighbor_list("ijS", atoms_of(structure), reach)

    def answer(atoms, positions):
        d = positions[j] + shifts @ atoms.cell.array - positions[i]
        r = np.linalg.norm(d, axis=1)
        own = np.exp(-1.5 * (r - 2.7))
        density = np.bincount(i, own)
        energy = ((2.7 / r) ** 4 - 2 * (2.7 / r) ** 2).sum() - embedding * np.sqrt(density).sum()
        slopes = 4 * ((2.7 / r) ** 2 - (2.7 / r) ** 4) / r + 0.75 * embedding * own / np.sqrt(density[i])
        pulls, forces = (slopes / r)[:, None] * d, np.zeros(positions.shape)
        np.add.at(forces, i, pulls)
        np.add.at(forces, j, -pulls)
        return energy, forces, d.T @ pulls

    return answer


def rattles(structure, count, seed, size=0.07, strain=0.01):
    random = np.random.default_rng(seed)
    deformations = np.eye(3) + strain * random.normal(size=(count, 3, 3))  # They turn the cell as well.
    return deformations, size * random.normal(size=(count, structure.atoms, 3))


def predicted(surrogate, structure, deformations, displacements):
    model, roots = SurrogateModel(surrogate, structure), structure.root_masses
    found = [
        model.deformed(deformation, tensor=True).evaluate(moves.reshape(1, -1) * roots)
        for deformation, moves in zip(deformations, displacements, strict=True)
    ]
    energies, forces, virials = map(np.concatenate, zip(*found, strict=True))
    return Calls(deformations, displacements, energies, (forces * roots).reshape(displacements.shape), virials)


def residual(surrogate, structure, calls):
    return np.linalg.norm(predicted(surrogate, structure, *calls[:2]).forces - calls.forces) / np.linalg.norm(
        calls.forces
    )


@functools.cache
def embedded_fit(kind):
    structure = crystal(kind)
    answer = pairs_and_density(structure, 3.95, embedding=1.5)
    calls = calls_of(structure, answer, *rattles(structure, 8, 0))
    return structure, answer, fit_surrogate(structure, calls, Degrees(triangles=3))


def plain_energy(surrogate, deformation, moves):
    """The formula of docs/surrogate-model.md, from the stored arrays. `moves` is (basis atoms, *repeats, 3)."""
    arrays = surrogate.to_arrays()

    def shifted(values, shift):
        return np.roll(values, -shift, axis=(0, 1, 2))

    energy, sides = 0.0, []
    for (a, b), shift, c in zip(arrays["bond_atoms"], arrays["bond_shifts"], arrays["bond_classes"], strict=True):
        between = (arrays["basis"][b] - arrays["basis"][a] + shift @ arrays["cell"]) @ deformation
        s = 1 - arrays["bond_lengths"][c] / np.linalg.norm(between + shifted(moves[b], shift) - moves[a], axis=3)
        polynomial = np.polynomial.Polynomial([0, *arrays["bond_coefficients"][c]])
        edge = np.clip(s, *arrays["bond_limits"][c])
        energy += (polynomial(edge) + polynomial.deriv()(edge) * (s - edge)).sum()
        energy += arrays["bond_walls"][c] / 2 * (np.minimum(s - edge, 0) ** 2).sum()
        sides.append(s / np.sqrt(1 + 16 * s**2))
    powers = [p for total in range(2, 6) for p in np.ndindex(5, 5, 5) if sum(p) == total and p.count(0) < 2]
    triangles = arrays["triangle_sides"], arrays["triangle_shifts"], arrays["triangle_classes"]
    for bonds, shifts, c in zip(*triangles, strict=True):
        t = np.array([shifted(sides[bond], shift).ravel() for bond, shift in zip(bonds, shifts, strict=True)]).T
        energy += ((t[:, None] ** powers).prod(axis=2) @ arrays["triangle_coefficients"][c]).sum()
    powers = [p for total in (2, 3) for p in np.ndindex(*[4] * 6) if sum(p) == total]
    for atom, (classes, coefficients) in enumerate(
        zip(arrays["moment_classes"], arrays["moment_coefficients"], strict=True)
    ):
        moments = np.zeros((*moves.shape[1:4], 3, 2))
        for t, ends, shift, c in zip(
            sides, arrays["bond_atoms"], arrays["bond_shifts"], arrays["bond_classes"], strict=True
        ):
            for end, own in zip(ends, (t, shifted(t, -shift)), strict=True):
                moments += ((end == atom) & (classes == c))[:, None] * own[..., None, None] ** [1, 2]
        energy += ((moments.reshape(-1, 1, 6) ** powers).prod(axis=2) @ coefficients).sum()
    e = (deformation @ deformation.T - np.eye(3)) / 2
    strain = np.array([1, *np.diag(e), *(np.sqrt(2) * e[[1, 0, 0], [2, 2, 1]])])
    u = (moves - moves.mean(axis=(0, 1, 2, 3))) @ np.linalg.inv(deformation)
    for (a, atom), block, order in zip(*(arrays[f"spring_{k}"] for k in ("atoms", "blocks", "orders")), strict=True):
        b, *cell = np.unravel_index(atom, moves.shape[:4])
        energy += np.trace(e) ** order * (u[a] @ block * shifted(u[b], np.array(cell))).sum() / 2
    energy += np.einsum("i,iba,bxyza->", strain, arrays["site_gradients"], u)
    return energy + arrays["cell_polynomial"] @ strain @ strain @ strain


def with_every_term(surrogate, structure):
    """With random springs, moments and site forces, and triangles of each degree, whatever the fit chose."""
    random, count = np.random.default_rng(5), len(structure.basis)
    first, second = random.integers(count, size=(2, 12))
    cells = random.integers(structure.cells, size=12)
    opposite = structure.cell_number(-structure.cell_indices[cells])
    atoms = np.column_stack(
        [[*first, *second], [*(second * structure.cells + cells), *(first * structure.cells + opposite)]]
    )
    blocks, triangles = random.normal(size=(12, 3, 3)), random.normal(size=surrogate.triangle_coefficients.shape)
    for row, terms in zip(triangles, np.resize([40, 22, 10, 3], len(triangles)), strict=True):
        row[terms:] = 0
    return replace(
        surrogate,
        spring_atoms=atoms,
        spring_blocks=np.concatenate([blocks, blocks.swapaxes(1, 2)]),
        spring_orders=np.arange(24) % 2,
        site_gradients=random.normal(size=(7, count, 3)),
        triangle_coefficients=triangles,
        moment_classes=np.tile([0, len(surrogate.bond_lengths) - 1, 1], (count, 1)),
        moment_coefficients=0.1 * random.normal(size=(count, 77)),
    )


@pytest.mark.parametrize("kind", ["fcc", "wurtzite", "triclinic", "one atom"])
def test_the_kernel_is_the_formula_and_gives_its_derivatives(kind):
    structure, _, surrogate = embedded_fit(kind)
    surrogate, roots = with_every_term(surrogate, structure), structure.root_masses
    (deformation,), (moves,) = rattles(structure, 1, 1, size=0.25, strain=0.03)  # well past the lengths seen
    direction, strain = (each[0] for each in reversed(rattles(structure, 1, 2, size=1, strain=1)))
    from_fitted = np.linalg.solve(surrogate.cell, structure.cell)

    def energy(deformation, moves):
        listed = moves.reshape(-1, *structure.repeats, 3)[np.argsort(structure.listed)]
        return plain_energy(surrogate, from_fitted @ deformation, listed)

    half = np.diag([1.01, 0.98, 1.0])
    halfway = SurrogateModel(surrogate, structure).deformed(half)
    model, x = halfway.deformed(np.linalg.solve(half, deformation), tensor=True), moves.reshape(1, -1) * roots
    found, h = model.evaluate(x), 1e-6
    assert found.energy[0] == pytest.approx(energy(deformation, moves), rel=1e-11)
    along = [energy(deformation, moves + step * direction) for step in (-h, h, -30 * h, 0, 30 * h)]
    assert -found.forces[0] * roots @ direction.ravel() == pytest.approx((along[1] - along[0]) / (2 * h), rel=1e-6)
    curvature = model.curvature(x, direction.reshape(1, 1, -1) * roots)
    assert curvature[0, 0] == pytest.approx(np.diff(along[2:], 2)[0] / (30 * h) ** 2, rel=2e-3)
    back, forth = (energy(deformation @ each, moves @ each) for each in np.eye(3) + [-h * strain, h * strain])
    assert (found.virial[0] * strain).sum() == pytest.approx((forth - back) / (2 * h), rel=1e-6)
    assert model.deformed(np.eye(3)).evaluate(x).virial[0] == pytest.approx(np.trace(found.virial[0]))

    moved = np.roll(moves.reshape(-1, *structure.repeats, 3), 1, axis=3) + [3.0, -1.0, 2.0]
    assert model.energy(moved.reshape(1, -1) * roots) == pytest.approx(found.energy, rel=1e-12)


def test_a_row_has_the_same_bits_in_any_company():
    structure, _, surrogate = embedded_fit("wurtzite")
    model = SurrogateModel(surrogate, structure).deformed(np.diag([1.01, 1.01, 0.99]), tensor=True)
    x = rattles(structure, 19, 3)[1].reshape(19, -1) * structure.root_masses
    x[5] = np.nan
    together = model.evaluate(x)
    for rows in (slice(0, 1), slice(6, 9), slice(7, 19)):
        for part, whole in zip(model.evaluate(x[rows]), together, strict=True):
            assert np.array_equal(part, whole[rows])
    assert np.isnan(together.energy[5])


@pytest.mark.parametrize("kind", ["fcc", "wurtzite", "triclinic"])
def test_a_truth_that_it_can_represent_is_recovered(kind):
    structure = crystal(kind)
    answer = pairs_and_density(structure, 7.1 if kind == "triclinic" else 3.0)
    degrees = Degrees(4, 0 if kind == "triclinic" else 4)
    surrogate = fit_surrogate(structure, calls_of(structure, answer, *rattles(structure, 16, 0)), degrees)
    fresh = calls_of(structure, answer, *rattles(structure, 3, 1, size=0.04))
    found = predicted(surrogate, structure, *fresh[:2])
    assert surrogate.force_residual < 1e-4 and residual(surrogate, structure, fresh) < 1e-4
    assert found.energies == pytest.approx(fresh.energies, abs=1e-4)
    assert found.virials == pytest.approx(fresh.virials, abs=1e-4 * abs(fresh.virials).max())
    assert len(surrogate.triangle_sides) < len(structure.basis)  # of about 200 for each atom that were on offer


def test_any_harmonic_crystal_is_recovered_from_forces_and_energies_in_one_cell():
    """Its force constants have no symmetry but the lattice's, and its sites are off the minimum."""
    structure, random = replace(crystal("triclinic"), repeats=(2, 1, 1)), np.random.default_rng(0)
    factor, shift = random.normal(size=(18, 18)), np.roll(np.eye(18), 9, axis=0)
    centring = np.eye(18) - np.kron(np.full((6, 6), 1 / 6), np.eye(3))
    hessian = centring @ (factor @ factor.T + shift @ factor @ factor.T @ shift) @ centring / 10
    sites = atoms_of(structure).positions + np.tile(0.05 * random.normal(size=(3, 3)), (2, 1))

    def answer(_, positions):
        u = (positions - sites).ravel()
        return u @ hessian @ u / 2, -(hessian @ u).reshape(-1, 3), np.full((3, 3), np.nan)

    calls = calls_of(structure, answer, *rattles(structure, 43, 0, strain=0))
    surrogate = fit_surrogate(structure, calls.select(slice(40)), Degrees(2, 0))
    assert residual(surrogate, structure, calls.select(slice(40, 43))) < 1e-4
    assert (surrogate.pulay_pressure, surrogate.pulay_error) == (0, np.inf)


def test_the_residual_is_that_of_fresh_calls_and_triangles_lower_it():
    structure, answer = silicon()
    calls, fresh = (calls_of(structure, answer, *rattles(structure, 16, seed)) for seed in (0, 1))
    surrogate = fit_surrogate(structure, calls)
    found = residual(surrogate, structure, fresh)
    assert 0.6 < found / surrogate.force_residual < 1.4
    poor = fit_surrogate(structure, calls, Degrees(2, 0))
    assert found < 0.01 and residual(poor, structure, fresh) > 4 * found


def test_one_fit_serves_all_masses_and_survives_storing():
    structure, _, surrogate = embedded_fit("wurtzite")
    stored = pickle.loads(pickle.dumps(Surrogate.from_arrays(surrogate.to_arrays())))
    isotopes = crystal("wurtzite", [15, 14, 71, 69]).deformed(1.02 * np.eye(3))
    assert not np.array_equal(isotopes.listed, structure.listed)
    deformations, moves = rattles(structure, 2, 4)
    same_moves = moves[:, structure.user_order][:, np.argsort(isotopes.user_order)]
    expected = predicted(surrogate, structure, deformations, moves)
    found = predicted(stored, isotopes, deformations / 1.02, same_moves)
    assert found.energies == pytest.approx(expected.energies, rel=1e-12)
    assert found.forces[:, isotopes.user_order] == pytest.approx(expected.forces[:, structure.user_order], abs=1e-10)
    with pytest.raises(ValueError, match="other sites"):
        SurrogateModel(surrogate, replace(structure, basis=structure.basis[::-1]))
    code = "import sys, pimdhma.surrogate.fitted; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def silicon(**options):
    cell, calculator = solids.silicon(**options)
    structure = Structure.crystal(
        cell.cell.array, cell.get_scaled_positions(), ["Si"] * 8, cell.get_masses(), (2, 2, 2)
    )
    return structure, from_calculator(calculator)


def test_an_offset_of_the_stress_is_measured_from_noisy_calls():
    structure, answer = silicon(single=True, noise=2e-3)
    calls = calls_of(structure, answer, *rattles(structure, 14, 0))
    volumes = structure.volume * np.linalg.det(calls.deformations)
    calls = calls._replace(virials=calls.virials - 0.3 * GIGAPASCAL * volumes[:, None, None] * np.eye(3))
    calls.energies[3], calls.forces[3] = np.nan, 1e9
    surrogate = fit_surrogate(structure, calls)
    assert surrogate.pulay_error < 0.02 * GIGAPASCAL
    assert abs(surrogate.pulay_pressure - 0.3 * GIGAPASCAL) < 3 * surrogate.pulay_error
    fresh = calls_of(structure, silicon()[1], *rattles(structure, 4, 1, size=0.05))
    assert residual(surrogate, structure, fresh) < 0.005
    found = predicted(surrogate, structure, *fresh[:2])
    assert abs(found.virials - fresh.virials).max() < 0.05 * GIGAPASCAL * structure.volume


def first_batch(spoil=lambda calls: calls, **options):
    structure, answer = silicon(**options)
    wanted = training_checks.check_configurations(structure, np.random.default_rng(0), dilated=True, sheared=True)
    return structure, spoil(calls_of(structure, answer, *wanted))


def scaled(name, factor):
    return lambda calls: calls._replace(**{name: getattr(calls, name) * factor})


@pytest.mark.parametrize(
    ("spoil", "check"),
    [
        (scaled("forces", -1), "forces match the change in energy"),
        (scaled("forces", 0.529), "forces match the change in energy"),
        (scaled("energies", 2), "forces match the change in energy"),
        (scaled("virials", -1), "stress matches"),
        (scaled("virials", 0.1), "stress matches"),
        (scaled("virials", 2), "stress matches"),
        (lambda calls: calls._replace(virials=calls.virials[:, ::-1, ::-1]), "stress matches"),
        (lambda calls: calls._replace(forces=calls.forces[:, np.random.default_rng(0).permutation(64)]), "cells are"),
        (scaled("forces", (np.arange(64) > 0)[:, None]), "every atom feels a force"),
    ],
)
def test_the_first_batch_refuses_wrong_forces(spoil, check):
    structure, calls = first_batch(spoil)
    with pytest.raises(InputError, match=check):
        training_checks.prove(structure, calls, verify=True)
    assert training_checks.prove(structure, calls, verify=False).warnings == []


def test_the_first_batch_measures_noise_and_an_offset_of_the_stress():
    structure, calls = first_batch(single=True, noise=3e-3)
    volumes = structure.volume * np.linalg.det(calls.deformations)
    calls = calls._replace(virials=calls.virials - 2 * GIGAPASCAL * volumes[:, None, None] * np.eye(3))
    proof = training_checks.prove(structure, calls, verify=True)
    assert proof.warnings == [] and proof.force_noise == pytest.approx(3e-3, rel=0.2)
    assert proof.offset[0] == pytest.approx(2 * GIGAPASCAL, abs=0.002 * GIGAPASCAL)
    assert (
        training_checks.prove(*first_batch(scaled("forces", 1.1)), verify=True).warnings[0].startswith("energy-jumps")
    )


def test_a_single_cell_must_be_periodic():
    structure = replace(crystal("fcc"), repeats=(1, 1, 1))
    wanted = training_checks.check_configurations(structure, np.random.default_rng(0), dilated=True, sheared=False)

    def periodic(atoms, positions):
        wrapped = (
            positions - np.rint((positions - atoms.positions) @ np.linalg.inv(atoms.cell.array)) @ atoms.cell.array
        )
        return pairs_and_density(structure, 3.0)(atoms, wrapped)

    calls = calls_of(structure, periodic, *wanted)
    assert training_checks.prove(structure, calls, verify=True).warnings == []
    assert abs(training_checks.unwrapped(structure, calls).displacements).max() < 0.2
    with pytest.raises(InputError, match="cells are alike"):
        training_checks.prove(structure, calls_of(structure, pairs_and_density(structure, 3.0), *wanted), verify=True)


def state_of(structure, kelvin, pressure=None):
    return State(structure, Thermal(1 / (kelvin * KELVIN), HBAR, True), pressure, pressure is not None)


def trained(structure, answer, states, most_calls, fails=()):
    """The training, and its batches."""
    batches = []

    def ask(make):
        batch, before = calls_of(structure, answer, *make()), sum(len(each.energies) for each in batches)
        batch.energies[np.isin(before + np.arange(len(batch.energies)), fails)] = np.nan
        batches.append(batch)
        return batch

    return training.train(structure, states, ask, most_calls, seed=0, degrees=Degrees(4, 3)), batches


def test_training_finds_far_cells_and_replays_from_its_batches():
    """The deck's cell is 4% too large, one state is at 40 GPa, and the other has isotopes that reorder the basis."""
    structure = crystal("fcc")
    answer = pairs_and_density(structure, 3.0, embedding=0.3)
    states = [state_of(structure, 30, 40 * GIGAPASCAL), state_of(crystal("fcc", [27, 26, 27, 26]), 30, 0.0)]
    least, most = training.training_calls(structure, states, 100)
    assert least < most <= 40 and training.training_calls(structure, states, 5) == (least, least)
    found, batches = trained(structure, answer, states, most, fails=[12])
    assert len(batches) <= training.MOST_BATCHES and len(found.calls.energies) <= most
    assert [warning.split(":")[0] for warning in found.warnings] == ["failed-training-calls"]
    planned = len(found.calls.energies)
    assert f"fitted to {planned - 1} true force calls instead of the {planned} that" in found.warnings[0]

    def enthalpy(scale, pressure):
        atoms = atoms_of(structure, scale * np.eye(3))
        return answer(atoms, atoms.positions)[0] + pressure * atoms.cell.volume

    for state, start in zip(states, found.starts, strict=True):
        scale = minimize_scalar(enthalpy, bounds=(0.8, 1.1), args=(state.pressure,)).x
        assert not start.fault and scale < 0.97
        assert start.deformation == pytest.approx(scale * np.eye(3), abs=1e-3)  # So cold, it has hardly expanded.
    stored = iter(batches)
    again = training.train(structure, states, lambda make: next(stored), 10 * most, seed=0, degrees=Degrees(4, 3))
    for name, array in found.surrogate.to_arrays().items():
        assert np.array_equal(array, again.surrogate.to_arrays()[name])
    assert np.array_equal(found.starts[1].hessian, again.starts[1].hessian)
    with pytest.raises(InputError, match=f"at least {least} calls"):
        trained(structure, answer, states, least - 1)


def with_a_hole(sound):
    """Its nearest bonds grow softer and then give way, at about the edge of the lengths that were seen."""
    coefficients = sound.bond_coefficients.copy()
    coefficients[0, 7] -= 1e6
    return replace(sound, bond_coefficients=coefficients, bond_limits=sound.bond_limits * 3)


def test_a_hole_is_labelled_at_its_edge_and_if_it_stays_the_fit_has_fewer_terms(monkeypatch):
    structure, answer, sound = embedded_fit("fcc")
    holed, degrees = with_a_hole(sound), Degrees(4, 3)
    monkeypatch.setattr(training, "fit_surrogate", lambda *given: holed if given[2] == degrees else sound)
    found, batches = trained(structure, answer, [state_of(structure, 300)], 80)
    beyond = overshoots(holed, structure, *Calls.joined(batches[2:])[:2])
    assert len(batches) == training.MOST_BATCHES and 0 < beyond.max() < HOLE / 2
    assert found.warnings[0].startswith("fewer-terms") and not found.starts[0].fault
    assert np.array_equal(found.surrogate.bond_coefficients, sound.bond_coefficients)


def test_a_state_with_no_solid_has_a_fault_and_spares_the_others():
    structure = crystal("fcc")
    answer = pairs_and_density(structure, 3.0)
    found, batches = trained(structure, answer, [state_of(structure, 300, 0.0), state_of(structure, 300, -0.9)], 60)
    assert not found.starts[0].fault and "solid" in found.starts[1].fault
    assert len(batches) == training.MOST_BATCHES and len(found.calls.energies) <= 60
