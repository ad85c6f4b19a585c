"""SevenNet-0 on the CPU, for lithium-hydride.toml. Written for sevenn 0.13.

`SevenNetCalculator("7net-0")` works as it is. Its convolution is made for GPUs, though, so `calculator` swaps in the
same sum as a few matrix products, which is several times faster on a CPU, and checks that the forces are unchanged.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from ase.build import bulk
from e3nn import o3
from sevenn.calculator import SevenNetCalculator
from sevenn.nn.convolution import IrrepsConvolution


def _edges_by_atom(receivers: torch.Tensor, atoms: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Each atom's incoming edges (atoms, most), and which of these are more than padding."""
    counts = torch.bincount(receivers, minlength=atoms)
    slots = torch.arange(int(counts.max()))
    places = (counts.cumsum(0) - counts)[:, None] + slots
    return receivers.argsort(stable=True)[places.clamp(max=len(receivers) - 1)], slots < counts[:, None]


def _convolve(layer: IrrepsConvolution, data: Any) -> Any:
    product, features = layer.convolution, data[layer.key_x]
    (receivers, senders), atoms = data[layer.key_edge_idx], len(features)
    edges, is_real = _edges_by_atom(receivers, atoms)
    harmonics = (data[layer.key_filter][edges] * is_real[..., None]).split([each.dim for each in product.irreps_in2], 2)
    inputs = [  # (edges, components, channels)
        features[:, part].reshape(atoms, channels, -1).mT.contiguous().index_select(0, senders[edges].ravel())
        for part, (channels, _) in zip(product.irreps_in1.slices(), product.irreps_in1, strict=True)
    ]
    weights = layer.weight_nn(data[layer.key_weight_input][edges.ravel()])
    weights, sums = weights.split([math.prod(path.path_shape) for path in product.instructions], 1), []
    for path, weight in zip(product.instructions, weights, strict=True):
        irreps = product.irreps_in1[path.i_in1], product.irreps_in2[path.i_in2], product.irreps_out[path.i_out]
        coupling = path.path_weight * o3.wigner_3j(*(each.ir.l for each in irreps))
        angular = torch.einsum("aej,ijk->akei", harmonics[path.i_in2], coupling).flatten(2)
        radial = (inputs[path.i_in1] * weight[:, None]).reshape(atoms, angular.shape[2], -1)
        sums.append((angular @ radial).mT.flatten(1))
    data[layer.key_x] = torch.cat(sums, 1) / layer.denominator
    return data


def calculator() -> SevenNetCalculator:
    torch.set_flush_denormal(True)  # Its tiniest numbers would make a call several times slower.
    seven, probe = SevenNetCalculator("7net-0", device="cpu"), bulk("LiH", "rocksalt", 4.08, cubic=True)
    probe.rattle(0.1)
    expected = seven.get_forces(probe)
    for layer in seven.model.requires_grad_(False).modules():
        if isinstance(layer, IrrepsConvolution):
            layer.forward = functools.partial(_convolve, layer)
    seven.reset()
    np.testing.assert_allclose(seven.get_forces(probe), expected, atol=1e-5, err_msg="this sevenn convolves otherwise")
    return seven
