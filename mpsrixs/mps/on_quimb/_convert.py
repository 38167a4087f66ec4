"""From quimb objects to the blocks that the sweeps work on, and back.

A family of states is one MPS whose centre tensor has the further index MEMBER.
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from operator import itemgetter
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import symmray
from quimb.tensor import MatrixProductOperator, MatrixProductState, rand_uuid
from quimb.tensor import Tensor as QuimbTensor

from mpsrixs.krylov._space import Array, real_if_possible
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, legs_of
from mpsrixs.mps.blocks._tensor import NO_LEG, Bond, Leg, Tensor, as_left, key_of, unpacked, zeros
from mpsrixs.runtime._codec import register_type

QuimbMps = Any
QuimbMpo = Any
Labels = Sequence[Sequence[Any]]  # symmray's charge of each state of each site; None if dense
MEMBER = "member"
_ARRAYS = {1: symmray.U1Array, 2: symmray.U1U1Array}  # by the number of charges
# The blocks of the states that were made or read here. Nothing changes such a state in place.
_BLOCKS: WeakKeyDictionary[QuimbMps, MultiTargetMps] = WeakKeyDictionary()


@cache
def _charges(legs: tuple[Leg, ...]) -> int:
    keys = {key for leg in legs for key in leg}
    return next(n for n in range(3) if all(key_of(unpacked(key, n)) == key for key in keys))


@cache
def _label(key: int, charges: int) -> Any:
    return None if not charges else key if charges == 1 else unpacked(key, charges)


@cache
def labels_of(legs: tuple[Leg, ...]) -> Labels:
    return [[_label(key, _charges(legs)) for key in leg] for leg in legs]


def _places(labels: Sequence[Any]) -> dict[Any, list[int]]:
    return {label: [k for k, own in enumerate(labels) if own == label] for label in labels}


@cache
def _physical_index(leg: Leg, charges: int) -> Any:
    labels = [_label(key, charges) for key in leg]
    order = tuple((label, labels[:k].count(label)) for k, label in enumerate(labels))
    return symmray.BlockIndex(linearmap=order)


@lru_cache(maxsize=1024)
def _index_of(keys: bytes, dims: bytes, charges: int, dual: bool) -> Any:
    sizes = zip(*(np.frombuffer(each, np.int64).tolist() for each in (keys, dims)), strict=True)
    return symmray.BlockIndex({_label(key, charges): size for key, size in sizes}, dual)


def _bond_index(bond: Bond, charges: int, dual: bool) -> Any:
    return _index_of(bond.keys.tobytes(), bond.dims.tobytes(), charges, dual)


def _sparse_blocks(tensors: Sequence[Tensor], charges: int, axes: list[int]) -> dict[Any, Array]:
    first, zero, pick = tensors[0], _label(0, charges), itemgetter(*axes)
    states, data = [_label(key, charges) for key in first.row_leg], first.data
    if axes == [0, 1, 2] and len(set(states)) == len(states):  # the usual case needs no copies
        keys = first.left.keys.tolist() + first.right.keys.tolist()
        label = {key: _label(key, charges) for key in keys}
        return {
            (label[left], label[right], states[s]): data[at : at + m * n].reshape(m, n, 1)
            for left, s, right, at, m, n in first.table().tolist()
        }
    parts: dict[tuple[Any, ...], list[Array]] = {}
    data = np.array([tensor.data for tensor in tensors]).T
    for left, s, right, at, m, n in first.table().tolist():
        labels = _label(left, charges), _label(right, charges), states[s], zero
        parts.setdefault(pick(labels), []).append(data[at : at + m * n].reshape(m, n, -1))
    dropped = tuple(slice(None) if axis in axes else 0 for axis in range(4))
    return {labels: np.stack(stack, axis=2)[dropped] for labels, stack in parts.items()}


def _site_array(tensors: Sequence[Tensor], charges: int, axes: list[int]) -> Any:
    """Return some of the axes [left, right, physical, member] of tensors with one layout."""
    first = tensors[0]
    if not charges:
        shape = len(first.row_leg), first.left.dims[0], first.right.dims[0]
        whole = np.array([t.data.reshape(shape) for t in tensors]).transpose(2, 3, 1, 0)
        return whole.reshape([whole.shape[axis] for axis in axes])
    bonds = _bond_index(first.left, charges, False), _bond_index(first.right, charges, True)
    members = symmray.BlockIndex({_label(0, charges): len(tensors)}) if 3 in axes else None
    indices = *bonds, _physical_index(first.row_leg, charges), members
    total = _label(0 if 1 in axes else int(first.right.keys[0]), charges)
    return _ARRAYS[charges](
        itemgetter(*axes)(indices), total, _sparse_blocks(tensors, charges, axes)
    )


def _axes(site: int, sites: int) -> list[int]:
    """quimb's end tensors lack their outer bond."""
    return [0] * (site > 0) + [1] * (site < sites - 1) + [2]


def to_quimb(state: Mps) -> QuimbMps:
    charges, tensors = _charges(legs_of(state)), list(map(as_left, state))
    # The constructor would transpose every array, which takes as long as making it.
    network = MatrixProductState.new(
        L=len(state), cyclic=False, site_ind_id="k{}", site_tag_id="I{}"
    )
    bonds = [rand_uuid() for _ in state]
    for k, tensor in enumerate(tensors):
        axes, names = _axes(k, len(state)), (bonds[k - 1], bonds[k], f"k{k}")
        array = _site_array([tensor], charges, axes)
        network.add_tensor(
            QuimbTensor(array, [names[axis] for axis in axes], f"I{k}"), virtual=True
        )
    _BLOCKS[network] = MultiTargetMps.of(tensors)
    return network


def family_to_quimb(family: MultiTargetMps) -> QuimbMps:
    network, site = to_quimb(family.tensors), family.site
    centres = [as_left(family.tensors[site].with_data(data)) for data in family.centres]
    array = _site_array(centres, _charges(legs_of(family.tensors)), [*_axes(site, network.L), 3])
    network[site].modify(data=array, inds=(*network[site].inds, MEMBER))
    _BLOCKS[network] = MultiTargetMps(
        _BLOCKS[network].tensors, site, np.array([t.data for t in centres])
    )
    return network


def _key(array: Any, label: Any, dual: bool) -> int:
    """Return a charge as the sweeps see it. They ignore symmetries that do not add, as Z2."""
    if label is None or "Z" in type(array.symmetry).__name__:
        return 0
    key = key_of(label) if isinstance(label, tuple) else int(label)
    return -key if dual else key


def _blocks(tensor: Any, inds: Sequence[str | None]) -> Iterator[tuple[list[Any], Array]]:
    """Yield each block's labels and entries, with an axis of length 1 for an index of None."""
    data, order = tensor.data, [tensor.inds.index(name) for name in inds if name]
    places = [tensor.inds.index(name) if name else -1 for name in inds]
    new_axes = tuple(slice(None) if name else None for name in inds)
    dense = not hasattr(data, "blocks")
    for sector, block in [((None,) * data.ndim, data)] if dense else data.blocks.items():
        sector = (*sector, None)
        yield [sector[k] for k in places], np.asarray(block).transpose(order)[new_axes]


class _Reader:
    """The blocks of a network, whichever way its bonds point and wherever its charge sits."""

    def __init__(self, network: Any, outer: list[list[str | None]], labels: Labels) -> None:
        names = [None, *(network.bond(k, k + 1) for k in range(network.L - 1)), None]
        self.blocks = [
            list(_blocks(network[k], [names[k], names[k + 1], *outer[k]])) for k in range(network.L)
        ]
        self.dtype = np.result_type(np.float32, *{b.dtype for s in self.blocks for _, b in s})
        self.legs: list[Leg] = []
        # For each bond: label -> (key, its first state among those of that key); key -> size.
        self.places: list[dict[Any, tuple[int, int]]] = [{None: (0, 0)}]
        self.sizes: list[dict[int, int]] = [{0: 1}]
        carried = 0
        for k, own in enumerate(self.blocks):
            tensor, data = network[k], network[k].data
            duals = dict(zip(tensor.inds, getattr(data, "duals", ()), strict=False))
            self.legs.append(tuple(_key(data, c, duals.get(outer[k][0], 0)) for c in labels[k]))
            carried += _key(data, getattr(data, "charge", None), False)
            # A label that only one of the two tensors uses leads nowhere.
            ahead = {s[0] for s, _ in self.blocks[k + 1]} if names[k + 1] else {None}
            dims = {s[1]: b.shape[1] for s, b in own if s[0] in self.places[k] and s[1] in ahead}
            places, sizes = {}, dict[int, int]()
            for label, size in sorted(dims.items()):
                key = carried - _key(data, label, duals.get(names[k + 1], False))
                places[label] = key, sizes.get(key, 0)
                sizes[key] = sizes.get(key, 0) + size
            self.places.append(places)
            self.sizes.append(sizes)

    def site(self, k: int) -> Iterator[tuple[tuple[int, int], tuple[int, int], list[Any], Array]]:
        for (left, right, *outer), block in self.blocks[k]:
            if left in self.places[k] and right in self.places[k + 1]:
                yield self.places[k][left], self.places[k + 1][right], outer, block


def _own_labels(network: QuimbMps) -> Labels:
    found = []
    for site in range(network.L):
        data, axis = network[site].data, network[site].inds.index(network.site_ind(site))
        sparse = hasattr(data, "blocks")
        found.append(
            [c for c, _ in data.indices[axis].linearmap] if sparse else [None] * data.shape[axis]
        )
    return found


def read_family(network: QuimbMps, labels: Labels) -> MultiTargetMps | None:
    """Return the blocks of any MPS, or None if it has none and so is zero."""
    sites = range(network.L)
    extra = [MEMBER if MEMBER in network[k].inds else None for k in sites]
    reader = _Reader(network, [[network.site_ind(k), extra[k]] for k in sites], labels)
    if not all(reader.sizes):
        return None
    bonds, tensors = list(map(Bond.of, reader.sizes)), []
    for k in sites:
        count, states = network[k].ind_size(MEMBER) if extra[k] else 1, _places(labels[k])
        members = [
            zeros(bonds[k], reader.legs[k], bonds[k + 1], NO_LEG, reader.dtype)
            for _ in range(count)
        ]
        for m, member in enumerate(members):
            views = {(key, s): view for key, s, _, view in member.blocks()}
            for (key, i), (_, j), (label, _), block in reader.site(k):
                for n, s in enumerate(states[label]):
                    views[key, s][i : i + len(block), j : j + block.shape[1]] = block[:, :, n, m]
        tensors.append(members)
    site = extra.index(MEMBER) if any(extra) else 0
    return MultiTargetMps(
        [each[0] for each in tensors], site, np.array([t.data for t in tensors[site]])
    )


def family_blocks(network: QuimbMps) -> MultiTargetMps:
    """Return the blocks of a state that `to_quimb` or `family_to_quimb` made."""
    if network not in _BLOCKS:
        family = read_family(network, _own_labels(network))
        assert family
        _BLOCKS[network] = family
    return _BLOCKS[network]


def to_blocks(network: QuimbMps) -> Mps:
    return list(family_blocks(network).tensors)


def restored(network: QuimbMps, like: QuimbMps) -> QuimbMps | None:
    """Put back the empty blocks that quimb drops, so that each site lists all its states."""
    family = read_family(network, labels_of(legs_of(to_blocks(like))))
    if family and MEMBER in network.ind_map:
        return family_to_quimb(family)
    return family and to_quimb(family.tensors)


def site_operator(matrix: Array, legs: tuple[Leg, ...], site: int, added: int) -> Any:
    """Return an operator of one site as the array [out, in]."""
    if not (charges := _charges(legs)):
        return matrix
    labels = labels_of(legs)[site]
    return _ARRAYS[charges].from_dense(matrix, [labels] * 2, [False, True], _label(added, charges))


def mpo_to_quimb(mpo: Mpo) -> QuimbMpo:
    charges, sites, arrays = _charges(mpo.legs), len(mpo.legs), []
    for site, (w, leg) in enumerate(zip(mpo.tensors, mpo.legs, strict=True)):
        axes, legs = [*_axes(site, sites), 3], [*mpo.channels[site : site + 2], leg, leg]
        array = w.reshape([w.shape[axis] for axis in axes])
        if charges:
            array = _ARRAYS[charges].from_dense(
                array,
                index_maps=[[_label(key, charges) for key in legs[axis]] for axis in axes],
                duals=[axis % 2 == 1 for axis in axes],
                charge=_label(0 if 1 in axes else legs[1][0], charges),
            )
        arrays.append(array)
    return MatrixProductOperator(arrays, shape="lrud")


def read_mpo(network: QuimbMpo, labels: Labels) -> Mpo | None:
    """Return the blocks of any MPO, or None if it has none and so is zero."""
    outer = [[network.upper_ind(k), network.lower_ind(k)] for k in range(network.L)]
    reader = _Reader(network, outer, labels)
    if not all(reader.sizes):
        return None
    channels = [tuple(np.repeat([*bond], [*bond.values()]).tolist()) for bond in reader.sizes]
    tensors = []
    for k, states in enumerate(map(_places, labels)):
        shape = len(channels[k]), len(channels[k + 1]), len(labels[k]), len(labels[k])
        w = np.zeros(shape, np.result_type(reader.dtype, float))
        for (left, i), (right, j), (new, old), block in reader.site(k):
            i, j = i + channels[k].index(left), j + channels[k + 1].index(right)
            rows, columns = range(i, i + len(block)), range(j, j + block.shape[1])
            w[np.ix_(rows, columns, states[new], states[old])] = block
        tensors.append(w)
    if not any(w.imag.any() for w in tensors):
        tensors = list(map(real_if_possible, tensors))
    return Mpo(reader.legs, channels, tensors)


def _packed(network: QuimbMps) -> dict[str, Any]:
    family = family_blocks(network)
    if MEMBER not in network.ind_map:
        return {"tensors": family.tensors}
    return {"tensors": family.tensors, "site": family.site, "centres": family.centres}


def _rebuilt(tensors: Mps, site: int = 0, centres: Array | None = None) -> QuimbMps:
    return (
        to_quimb(tensors)
        if centres is None
        else family_to_quimb(MultiTargetMps(tensors, site, centres))
    )


register_type("QuimbMps", MatrixProductState, _packed, _rebuilt)
