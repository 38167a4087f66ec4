"""Check the quimb objects that a user gives, and find the states of their sites."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from quimb.tensor import MatrixProductOperator, MatrixProductState

from mpsrixs._errors import InputError
from mpsrixs.krylov._space import Array
from mpsrixs.mps.on_quimb._convert import Labels
from mpsrixs.mps.on_quimb._space import with_entries
from mpsrixs.mps.on_quimb._symmray import with_sums


def entries(network: Any) -> Array:
    """Return all the stored numbers of a network as one vector."""
    blocks = (
        block
        for array in network.arrays
        for block in (array.blocks.values() if hasattr(array, "blocks") else [array])
    )
    return np.concatenate([np.zeros(0), *map(np.ravel, blocks)])


def checked(name: str, network: Any, like: Any = None, state: bool = False) -> Any:
    """Check a user's quimb MPO, or MPS if `state` is set, and return a copy in double precision.

    An `InputError` calls it by `name`. `like` is the pair (name, network) of another one, whose
    sites it must match.
    """
    kind = MatrixProductState if state else MatrixProductOperator
    if not isinstance(network, kind):
        raise InputError(
            f"{name} is a {type(network).__name__}, but must be a quimb {kind.__name__}."
        )
    other, first = like or (name, network)
    if not state and network.num_tensors < network.L == first.L:
        raise InputError(f"{name} leaves out some sites. Use its fill_empty_sites() first.")
    present = list(network.gen_sites_present())
    if first.L != network.L or len(present) < max(2, network.L):
        raise InputError(
            f"{other} has {first.L} sites and {name} has {len(present)}. They need the same, two "
            "at least."
        )
    if network.num_tensors != network.L:
        raise InputError(f"{name} has several tensors on a site. Contract them first.")
    if network.cyclic:
        raise InputError(
            f"{name} is cyclic. Give it open ends, with any closing bond inside the MPO."
        )
    arrays = [each[0].data for each in (first, network)]
    if len({type(getattr(array, "symmetry", None)) for array in arrays}) > 1:
        kinds = [type(array).__name__ for array in arrays]
        raise InputError(f"{other} is made of {kinds[0]} and {name} of {kinds[1]}. Use one kind.")
    if getattr(arrays[1], "fermionic", False):
        raise InputError(
            f"{name} is on fermionic arrays. Use abelian ones, with Jordan-Wigner strings."
        )
    for site in range(network.L) if network.backend != "symmray" else ():
        if first.phys_dim(site) != network.phys_dim(site):
            raise InputError(
                f"Site {site} has {first.phys_dim(site)} states in {other} and "
                f"{network.phys_dim(site)} in {name}."
            )
    if not np.all(np.isfinite(values := entries(network))):
        raise InputError(f"{name} holds NaN or infinity. Every entry must be finite.")
    copy = with_entries(network, lambda block: np.asarray(block, np.result_type(values, float)))
    copy.distribute_exponent()
    if network.backend != "symmray":
        copy.ensure_bonds_exist()
    return with_sums(copy.fuse_multibonds_())


def common_labels(networks: Mapping[str, Any]) -> Labels:
    """List symmray's charge of each physical state, as [site][state], from all the user's networks.

    One MPS or MPO alone may omit the states on which it is zero. The keys of `networks` name them
    in error messages.
    """
    found, length = [], next(iter(networks.values())).L
    for site in range(length):
        sizes: dict[Any, int] = {}
        for name, network in networks.items():
            tensor = network[site]
            for axis in (k for k, index in enumerate(tensor.inds) if index in network.outer_inds()):
                sparse = hasattr(tensor.data, "blocks")
                own = tensor.data.indices[axis].chargemap if sparse else {None: tensor.shape[axis]}
                if any(sizes.setdefault(label, size) != size for label, size in own.items()):
                    raise InputError(
                        f"Site {site} has other states in {name} than in the Hamiltonian."
                    )
        if max(abs(part) for label in sizes for part in np.ravel(label or 0)) * length >= 2**15:
            raise InputError(
                f"The charges of site {site} are too large. Divide out their common factor."
            )
        found.append([label for label in sorted(sizes) for _ in range(sizes[label])])
    return found
