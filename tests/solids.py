"""Crystals that give only forces, for all configurations at once. They share no code with the package."""

import ase.build
import numpy as np
from ase.neighborlist import neighbor_list


class _FixedNeighbours:
    """`terms` takes the vectors to the neighbours (rows, atoms, neighbours, 3), and gives U and its gradient."""

    def __init__(self, atoms, cutoff, single=False, noise=0.0, stress=True):
        _, j, shifts = neighbor_list("ijS", atoms, cutoff)
        self.j, self.shifts = j.reshape(len(atoms), -1), shifts.reshape(len(atoms), -1, 3)
        self.scatter = np.eye(len(atoms))[j].T
        self.at_sites = self.vectors(atoms, atoms.positions[None])
        self.single, self.noise, self.stress, self.random = single, noise, stress, np.random.default_rng(0)
        self.seen = []

    def vectors(self, atoms, positions):
        return positions[:, self.j] + self.shifts @ atoms.cell.array - positions[:, :, None]

    def calculate_batch(self, atoms, positions):
        self.seen += [hash(row.tobytes() + atoms.cell.array.tobytes()) for row in positions]
        d = self.vectors(atoms, positions)
        energy, gradient = self.terms(d)
        flat = gradient.reshape(len(d), -1, 3)
        forces = gradient.sum(axis=2) - self.scatter @ flat
        results = {"energy": energy, "forces": forces + self.noise * self.random.normal(size=forces.shape)}
        if self.stress:
            results["stress"] = d.reshape(flat.shape).swapaxes(1, 2) @ flat / atoms.cell.volume
        return {name: each.astype(np.float32 if self.single else float) for name, each in results.items()}


class Springs(_FixedNeighbours):
    """Exactly harmonic: isotropic springs between neighbours."""

    STIFFNESS = 0.4  # eV/Å², for each bond

    def terms(self, d):
        stretch = d - self.at_sites
        return self.STIFFNESS / 4 * (stretch**2).sum(axis=(1, 2, 3)), self.STIFFNESS / 2 * stretch

    def hessian(self):
        """Along one axis, (atoms, atoms)."""
        links = np.eye(len(self.j))[self.j].sum(axis=1)
        return self.STIFFNESS * (np.diag(links.sum(axis=1)) - links)


class StillingerWeber(_FixedNeighbours):
    """Silicon (Phys. Rev. B 31, 5262), with each atom's four nearest neighbours only."""

    def terms(self, d):
        epsilon, sigma, big_a, big_b, reach, strength, gamma = 2.1683, 2.0951, 7.049556277, 0.6022245584, 1.8, 21, 1.2
        r = np.linalg.norm(d, axis=3)
        unit, gap = d / r[..., None], r / sigma - reach
        pair, decay = epsilon * big_a * np.exp(1 / gap) / 2, np.exp(gamma / gap)
        power = big_b * (sigma / r) ** 4
        cosine = unit @ unit.swapaxes(2, 3)
        weight = epsilon * strength * decay[..., None] * decay[..., None, :] * (1 - np.eye(4))
        triple, by_cosine = weight * (cosine + 1 / 3) ** 2, 2 * weight * (cosine + 1 / 3)
        radial = -pair * (4 * power / r + (power - 1) / (sigma * gap**2))
        radial -= gamma / (sigma * gap**2) * triple.sum(axis=3) + (by_cosine * cosine).sum(axis=3) / r
        energy = (pair * (power - 1)).sum(axis=(1, 2)) + triple.sum(axis=(1, 2, 3)) / 2
        return energy, radial[..., None] * unit + by_cosine @ unit / r[..., None]


def silicon(**options):
    """The unit cell, and a calculator for 2×2×2 of them."""
    cell = ase.build.bulk("Si", a=5.431, cubic=True)
    cell.set_masses([28.0855] * 8)
    return cell, StillingerWeber(cell.repeat(2), 3.0, **options)


class Metal(_FixedNeighbours):
    """Copper in the second-moment form of EAM (Phys. Rev. B 48, 22), with nearest neighbours only."""

    def terms(self, d):
        r = np.linalg.norm(d, axis=3)
        repulsion, density = 0.0855 * np.exp(-10.96 * (r / 2.556 - 1)), 1.224**2 * np.exp(-4.556 * (r / 2.556 - 1))
        root = np.sqrt(density.sum(axis=2, keepdims=True))
        slopes = (2.278 * density / root - 10.96 * repulsion) / 2.556
        return repulsion.sum(axis=(1, 2)) - root.sum(axis=(1, 2)), (slopes / r)[..., None] * d


def copper(**options):
    """The unit cell, and a calculator for 2×2×2 of them."""
    cell = ase.build.bulk("Cu", a=3.68, cubic=True)
    return cell, Metal(cell.repeat(2), 3.0, **options)
