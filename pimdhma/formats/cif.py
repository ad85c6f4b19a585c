"""The unit cell of a CIF: its sites under its symmetry, held against its formula."""

import io
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.common.messages import log
from pimdhma.formats.cif_symmetry import LISTED, possible_groups
from pimdhma.formats.cif_syntax import Block, read_blocks
from pimdhma.formats.elements import element_of, is_mixture, symbol_in, symbols_of
from pimdhma.formats.formula import Formula, parse_formula
from pimdhma.formats.listing import PARTLY_OCCUPIED, Listing, only_one, read_atoms
from pimdhma.formats.space_groups import Group, coincide, distances

_CELL_TAGS = [f"_cell_length_{edge}" for edge in "abc"] + [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]


class _Site(NamedTuple):
    name: str
    type: str
    fractions: Floats  # (3,)
    moment: Floats  # (3,), in Bohr magnetons along the cell's edges
    multiplicity: str  # as stated; empty if it is not


class _Reading(NamedTuple):
    group: Group
    listing: Listing
    fault: str | None  # what speaks against it
    has_stated_multiplicities: bool


def is_cif(text: str) -> bool:
    return all(re.search(rf"(?im)^[ \t]*{start}", text) for start in ("data_", "_cell[_.]length_a"))


def read_cif(text: str) -> Listing:
    blocks = [block for block in read_blocks(text) if block.column("_atom_site_fract_x", "_atom_site_cartn_x")]
    block = only_one(blocks)
    cell = _cell(block)
    sites, stated_types = _sites(block, cell)
    types = [site.type for site in sites]
    formula = _formula(block, types)
    symbols = symbols_of(types, formula.counts if formula else ())
    if "T" in symbols and not formula:  # As a bare name, it may be a zeolite's tetrahedral site.
        symbols["T"] = None
    symbols |= {name: symbol for name in stated_types & set(types) if (symbol := symbol_in(name))}
    if block.numbers("_atom_site_attached_hydrogens", 0).any() and not {"H", "D", "T"} & set(symbols.values()):
        raise InputError("gives no positions for its hydrogen atoms (_atom_site_attached_hydrogens); add them")
    asymmetric = Listing(cell, np.empty((0, 3)), [], symbols, np.empty(0), formula=formula)
    groups = possible_groups(block, cell, bool(formula and formula.units))
    listing = _in_ase_order(_choose([_expand(asymmetric, sites, group) for group in groups]), text)
    masses = zip(block.column("_atom_type_symbol"), block.numbers("_atom_type_atomic_mass", 0), strict=False)
    return listing.with_masses({name: mass for name, mass in masses if mass})


def _cell(block: Block) -> Floats:
    from ase.cell import Cell

    if missing := [tag for tag in _CELL_TAGS if not block.column(tag)]:
        raise InputError(f"needs a cell that is periodic in three directions, but has no {missing[0]}")
    lengths, angles = np.reshape([block.numbers(tag)[0] for tag in _CELL_TAGS], (2, 3))
    if min(*lengths, *angles) <= 0 or 2 * angles.max() >= angles.sum() or angles.sum() >= 360:
        raise InputError("has lengths and angles that do not form a cell")
    return Cell.new([*lengths, *angles]).array


def _sites(block: Block, cell: Floats) -> tuple[list[_Site], set[str]]:
    """The sites, and those of their types that are stated as such, not taken from a site's name."""
    if block.column("_atom_site_fract_x"):
        fractions = block.vectors("_atom_site_fract_")
    else:
        fractions = block.vectors("_atom_site_cartn_") @ np.linalg.inv(cell)

    def column(*tags: str) -> list[str]:
        return block.column(*tags) or [""] * len(fractions)

    names, stated = column("_atom_site_label"), column("_atom_site_type_symbol")
    types = [type or name or "?" for type, name in zip(stated, names, strict=True)]
    real = np.array([flag.lower() != "dum" for flag in column("_atom_site_calc_flag")])
    shares = block.numbers("_atom_site_occupancy", 1) if block.column("_atom_site_occupancy") else np.ones(len(real))
    if (abs(shares[real] - 1) > 1e-6).any() or any(map(is_mixture, types)):
        raise InputError(PARTLY_OCCUPIED)
    magnetic = block.column("_atom_site_moment_label")
    moments = dict(zip(magnetic, block.vectors("_atom_site_moment_crystalaxis_"), strict=False))
    if len(moments) != len(magnetic) or not moments.keys() <= set(names):
        raise InputError("needs _atom_site_moment.crystalaxis_x, y and z for each moment, and a site's label")
    counts = column("_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity")
    rows = zip(names, types, fractions, [moments.get(name, np.zeros(3)) for name in names], counts, strict=True)
    return [_Site(*row) for row, kept in zip(rows, real, strict=True) if kept], set(stated)


def _formula(block: Block, types: list[str]) -> Formula | None:
    likely = {symbol for name in types if (symbol := symbol_in(name))}
    texts = [block.text(f"_chemical_formula_{kind}") for kind in ("sum", "structural", "moiety")]
    for text in filter(None, texts):
        if counts := parse_formula(text, likely):
            units = block.numbers("_cell_formula_units_z", 0)
            return Formula(counts, float(units[0]) if units.any() else None)
    if any(texts):
        log.warning('the CIF is not checked against its formula, since "%s" cannot be read', next(filter(None, texts)))
    return None


def _expand(listing: Listing, sites: list[_Site], group: Group) -> _Reading:
    cell, edges = listing.cell, np.linalg.norm(listing.cell, axis=1)
    fractions, moments, fault, as_stated = np.empty((0, 3)), np.empty((0, 3)), None, True
    owners: list[_Site] = []
    for site in sites:
        images, operations = group.orbit(site.fractions, cell)
        as_stated &= site.multiplicity == str(len(images))
        if (taken := np.flatnonzero(coincide(images[:1], fractions, cell))).size:
            other = owners[taken[0]]
            if (listing.symbols[other.type] or other.type) != (listing.symbols[site.type] or site.type):
                fault = f"puts {other.name} and {site.name} on one site, so it {PARTLY_OCCUPIED}"
            continue
        fractions, owners = np.vstack([fractions, images]), owners + [site] * len(images)
        moments = np.vstack([moments, group.moments(site.moment / edges)[operations] @ cell])
    labels = [site.type for site in owners]
    listing = replace(listing, fractions=fractions, labels=labels, site_arrays={"initial_magmoms": moments})
    symbols = [listing.symbols[label] for label in labels]
    if not fault and listing.formula and all(symbols):
        fault = listing.formula.contradiction(filter(None, symbols))
        fault = fault and f"{fault}; add the missing atoms, or correct the symmetry, the formula or Z"
    return _Reading(group, listing, fault, as_stated)


def _choose(readings: list[_Reading]) -> Listing:
    """The one crystal that agrees with all that the file says."""
    left = [reading for reading in readings if not reading.fault]
    if not left:
        raise InputError(readings[0].fault)
    left = [reading for reading in left if reading.has_stated_multiplicities] or left
    if len(left) > 1:
        left = [reading for reading in left if not _is_crowded(reading.listing)] or left
    first, *others = left
    rivals = [other for other in others if not _alike(first.listing, other.listing)]
    counts = [len(reading.listing.labels) for reading in (first, *rivals)]
    if not rivals:
        return first.listing
    options = " or ".join(
        f"{each.group.name} ({count} atoms)" for each, count in zip([first, *rivals], counts, strict=True)
    )
    # With the wrong origin, sites miss the special positions, and multiply.
    if first.group.name.endswith(":1") and counts[0] < min(counts[1:]):
        log.warning("the CIF may mean %s; the first is taken. End its symbol in :1 or :2 to say which", options)
        return first.listing
    mend = "list all of the operations, or name the group that they form"
    if first.group.name != LISTED:
        mend = "give the whole symbol, with :1 or :2 for the origin, or list the operations"
    raise InputError(f"may mean {options}; {mend}")


def _is_crowded(listing: Listing) -> bool:
    """Whether two atoms are far closer than any bond between them."""
    from ase.data import atomic_numbers, covalent_radii

    radii = covalent_radii[[atomic_numbers[element_of(listing.symbols[label] or "H")] for label in listing.labels]]
    close = distances(listing.fractions, listing.fractions, listing.cell) < 0.6 * (radii[:, None] + radii)
    return bool(np.triu(close, 1).any())


def _alike(first: Listing, second: Listing) -> bool:
    """Whether they are one crystal but for the origin, as far as the distances between their atoms tell."""
    kinds = [sorted(each.symbols[label] or label for label in each.labels) for each in (first, second)]
    if kinds[0] != kinds[1]:
        return False
    if coincide(first.fractions, second.fractions, first.cell).any(axis=1).all():
        return True
    lengths = [np.sort(distances(each.fractions, each.fractions, each.cell), axis=None) for each in (first, second)]
    return np.allclose(lengths[0], lengths[1], atol=1e-2)


def _in_ase_order(listing: Listing, text: str) -> Listing:
    """A CIF does not order its atoms, and socket clients are set up from ASE's reading. Follow that, if it is right."""
    try:
        atoms = read_atoms(io.BytesIO(text.encode()), "cif")
    except Exception:  # ASE's readers raise every kind.
        return listing
    theirs = atoms.get_scaled_positions(wrap=False)
    same = coincide(theirs, listing.fractions, listing.cell)
    if not ((same.sum(axis=0) == 1).all() and (same.sum(axis=1) == 1).all()):
        return listing
    order = same.argmax(axis=1)
    gaps = listing.fractions[order] - theirs
    return replace(
        listing,
        fractions=theirs if abs(gaps - np.rint(gaps)).max() < 1e-4 else listing.fractions[order],
        labels=[listing.labels[index] for index in order],
        site_arrays={name: array[order] for name, array in listing.site_arrays.items()},
    )
