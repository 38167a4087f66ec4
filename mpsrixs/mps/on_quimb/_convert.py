"""Convert between quimb objects and the charge blocks that the sweeps work on.

symmray names a charge by a "label", a number or a pair. The blocks pack it into one integer "key".
A family of states is one MPS whose centre tensor has the further index MEMBER.
A state with SU(2) is an MPS in the basis of coupling paths, in which quimb can add, compress and
overlap it like any other. No MPO of quimb's can act on it.
"""

import threading
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache, lru_cache
from itertools import groupby
from operator import is_, itemgetter
from typing import Any, SupportsIndex

import numpy as np
import symmray
from quimb.tensor import Tensor as QuimbTensor
from quimb.tensor import rand_uuid

from mpsrixs.krylov._space import Array, real_if_possible
from mpsrixs.mps.blocks._legs import NO_LEG, Leg, key_of, keys_of, unpacked
from mpsrixs.mps.blocks._mpo import Mpo
from mpsrixs.mps.blocks._state import Mps, MultiTargetMps, legs_of
from mpsrixs.mps.blocks._tensor import Bond, Tensor, as_left, zeros
from mpsrixs.mps.on_quimb._symmray import BlockSparseMpo, BlockSparseMps
from mpsrixs.runtime._codec import register_type

QuimbMps = Any
QuimbMpo = Any
Labels = Sequence[Sequence[Any]]  # symmray's charge of each state of each site; None if dense
MEMBER = "member"
_BUILDING = threading.RLock()
_ARRAYS = {1: symmray.U1Array, 2: symmray.U1U1Array}  # by the number of charges


@cache
def _charges(legs: tuple[Leg, ...]) -> int:
    """Count the conserved charges of these sites: 2 as for (N_up, N_down), 1, or 0 if dense."""
    keys = {key for leg in legs for key in keys_of(leg)}
    return next(n for n in range(3) if all(key_of(unpacked(key, n)) == key for key in keys))


@cache
def _label(key: int, charges: int) -> Any:
    return None if not charges else key if charges == 1 else unpacked(key, charges)


@cache
def labels_of(legs: tuple[Leg, ...]) -> Labels:
    return [[_label(key, _charges(legs)) for key in keys_of(leg)] for leg in legs]


def _places(labels: Sequence[Any]) -> dict[Any, list[int]]:
    return {label: [k for k, own in enumerate(labels) if own == label] for label in labels}


@cache
def _physical_index(leg: Leg, charges: int) -> Any:
    labels = [_label(key, charges) for key in keys_of(leg)]
    order = tuple((label, labels[:k].count(label)) for k, label in enumerate(labels))
    return symmray.BlockIndex(linearmap=order)


@lru_cache(maxsize=1024)
def _index_of(keys: bytes, dims: bytes, charges: int, dual: bool) -> Any:
    sizes = zip(*(np.frombuffer(each, np.int64).tolist() for each in (keys, dims)), strict=True)
    return symmray.BlockIndex({_label(key, charges): size for key, size in sizes}, dual)


def _bond_index(bond: Bond, charges: int, dual: bool) -> Any:
    return _index_of(bond.keys.tobytes(), bond.dims.tobytes(), charges, dual)


@cache
def _grouped(leg: Leg) -> bool:
    """Tell whether a site's states of equal charge are adjacent in `leg`, its list of charges.

    Only then can symmray's blocks share their memory with the sweeps' tensors.
    """
    keys = keys_of(leg)
    # With SU(2), a block can lack some of the states of its charge.
    return len(keys if keys != leg else list(groupby(keys))) == len(set(keys))


def _sparse_blocks(tensor: Tensor, data: Array, charges: int, axes: list[int]) -> dict[Any, Array]:
    """Return an MPS tensor's entries as symmray's dictionary {charge labels: block}.

    data[member, entry] has the flat entries for each state of a family, laid out as in `tensor`.
    `axes` picks from [left, right, physical, member], and `charges` counts the conserved charges.
    The blocks are views of `data` if the site's states of equal charge are adjacent.
    """
    states = [_label(key, charges) for key in keys_of(tensor.row_leg)]
    keys = [0, *tensor.left.keys.tolist(), *tensor.right.keys.tolist()]
    label, table = {key: _label(key, charges) for key in keys}, tensor.table().tolist()
    if axes == [0, 1, 2] and len(set(states)) == len(states):  # the usual case, kept fast
        (flat,) = data
        return {
            (label[left], label[right], states[s]): flat[at : at + m * n].reshape(m, n, 1)
            for left, s, right, at, m, n in table
        }
    starts: dict[tuple[Any, int, int], dict[int, int]] = {}
    for left, s, right, at, m, n in table:
        sector = itemgetter(*axes)((label[left], label[right], states[s], label[0]))
        starts.setdefault((sector, m, n), {})[s] = at
    blocks, dropped = {}, tuple(slice(None) if axis in axes else 0 for axis in range(4))
    for (sector, m, n), own in starts.items():
        alike = _places(states)[states[min(own)]]
        if _grouped(tensor.row_leg):
            entries = data[:, own[alike[0]] : own[alike[-1]] + m * n]
        else:
            absent = np.zeros((len(data), m * n), data.dtype)
            entries = np.hstack(
                [data[:, own[s] :][:, : m * n] if s in own else absent for s in alike]
            )
        blocks[sector] = entries.reshape(-1, len(alike), m, n).transpose(2, 3, 1, 0)[dropped]
    return blocks


def _site_array(tensor: Tensor, data: Array, charges: int, axes: list[int]) -> Any:
    """Return an MPS tensor as the array that quimb holds: a symmray array, or a dense one.

    data[member, entry] has the flat entries for each state of a family, laid out as in `tensor`.
    `axes` picks from [left, right, physical, member], and `charges` counts the conserved charges.
    """
    blocks = _sparse_blocks(tensor, data, charges, axes)
    if not charges:
        return blocks.popitem()[1]
    bonds = _bond_index(tensor.left, charges, False), _bond_index(tensor.right, charges, True)
    members = symmray.BlockIndex({_label(0, charges): len(data)}) if 3 in axes else None
    indices = *bonds, _physical_index(tensor.row_leg, charges), members
    total = _label(0 if 1 in axes else int(tensor.right.keys[0]), charges)
    return _ARRAYS[charges](itemgetter(*axes)(indices), total, blocks)


def _axes(site: int, sites: int) -> list[int]:
    """Return which of [left, right, physical] a site has: the ends lack their outer bond."""
    return [0] * (site > 0) + [1] * (site < sites - 1) + [2]


class BlockViewMps(BlockSparseMps):
    """A quimb MPS whose arrays share their memory with the block-sparse tensors of the sweeps.

    Converting it back to those tensors therefore needs no copy, and a write into an array changes
    both. Once an array, index or tag has been replaced, the tensors are out of date, and the
    conversion builds new ones from quimb's arrays.

    Making those arrays takes as long as a sweep over small bonds, so it waits for their first use.
    """

    _source: tuple[MultiTargetMps, bool] | None = None  # the arguments of `of`, until that use
    legs: tuple[Leg, ...] = ()  # the charges of each site's states; symmray forgets unused ones
    # The sweeps' tensors, the objects that were made from them, and the entries of any copies.
    _shared: tuple[MultiTargetMps, list[Any], list[bytes]] | None = None

    @classmethod
    def of(cls, family: MultiTargetMps, with_members: bool) -> "BlockViewMps":
        """Wrap block-sparse tensors as a quimb MPS, without copying their entries.

        If `with_members` is set, the centre tensor has a further index over the states of the
        family.
        """
        network: BlockViewMps = cls.__new__(cls)
        network.legs, network._source = legs_of(family.tensors), (family, with_members)
        return network

    def __getattr__(self, name: str) -> Any:
        with _BUILDING:
            if source := self._source:
                self._build(*source)
        return object.__getattribute__(self, name)

    def _build(self, family: MultiTargetMps, with_members: bool) -> None:
        legs, given = self.legs, dict(vars(self))
        # The constructor would transpose every array, which takes as long as making it.
        network = self.new(L=len(legs), cyclic=False, site_ind_id="k{}", site_tag_id="I{}")
        network.legs, charges, bonds = legs, _charges(legs), [rand_uuid() for _ in legs]
        for k, tensor in enumerate(family.tensors):
            axes, data = _axes(k, len(legs)), tensor.data[None]
            if with_members and k == family.site:
                axes, data = [*axes, 3], family.centres
            names = itemgetter(*axes)((bonds[k - 1], bonds[k], f"k{k}", MEMBER))
            array = _site_array(tensor, data, charges, axes)
            network.add_tensor(QuimbTensor(array, names, f"I{k}"), virtual=True)
        network._shared = family, network._parts(), network._copied()
        for number, tensor in network.tensor_map.items():
            tensor.remove_owner(network)
            tensor.add_owner(self, number)
        self.__dict__.update(vars(network) | given | {"_source": None})

    def _copied(self) -> list[bytes]:
        arrays = (self[k].data for k, leg in enumerate(self.legs) if not _grouped(leg))
        return [block.tobytes() for array in arrays for block in array.blocks.values()]

    def _parts(self) -> list[Any]:
        parts = [self.exponent]
        for tensor in self:
            array = tensor.data
            parts += array, tensor.inds, *tensor.tags
            if hasattr(array, "blocks"):
                parts += array.indices, array.charge, *array.blocks, *array.blocks.values()
        return parts

    def shared_blocks(self) -> MultiTargetMps | None:
        """Return the sweeps' block-sparse tensors that share their memory with this quimb state.

        The result is None if there are none, or if an array, index or tag has since been replaced.
        """
        if (source := self._source) and len(vars(self)) == 2:  # nothing has looked at it
            return source[0]
        if not (now := self._parts()) or not self._shared:
            return None
        family, before, copied = self._shared
        if len(now) != len(before) or not all(map(is_, now, before)) or copied != self._copied():
            return None
        # A tensor remembers a digest of its entries, which a write would make stale.
        return replace(family, tensors=[x.with_data(x.data) for x in family.tensors])

    @property
    def has_members(self) -> bool:
        return source[1] if (source := self._source) else MEMBER in self.ind_map

    def copy(self, virtual: bool = False, deep: bool = False) -> Any:
        copied = super().copy(virtual=virtual)
        copied.legs = self.legs
        return deepcopy(copied) if deep else copied

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """Pickle the sweeps' tensors if they are up to date, and else quimb's arrays.

        A pickle of both would no longer share their memory.
        """
        if self.shared_blocks():
            return _rebuilt, tuple(_packed(self).values())
        return object.__reduce_ex__(self.copy(), protocol)


def to_quimb(state: Mps) -> QuimbMps:
    return BlockViewMps.of(MultiTargetMps.of(list(map(as_left, state))), with_members=False)


def family_to_quimb(family: MultiTargetMps) -> QuimbMps:
    centres = [as_left(family.tensors[family.site].with_data(x)).data for x in family.centres]
    family = MultiTargetMps(list(map(as_left, family.tensors)), family.site, np.array(centres))
    return BlockViewMps.of(family, with_members=True)


def _key(array: Any, label: Any, dual: bool) -> int:
    """Convert symmray's charge label to the sweeps' packed integer, negated on a `dual` index.

    The sweeps make no use of a cyclic symmetry such as Z2, whose labels all become 0.
    """
    if label is None or "Z" in type(array.symmetry).__name__:
        return 0
    key = key_of(label) if isinstance(label, tuple) else int(label)
    return -key if dual else key


def _blocks(tensor: Any, inds: Sequence[str | None]) -> Iterator[tuple[list[Any], Array]]:
    """Yield the charge labels and the entries of each block of a quimb tensor, ordered as `inds`.

    An index of None gives an axis of length 1, and a dense tensor is a single block.
    """
    data, order = tensor.data, [tensor.inds.index(name) for name in inds if name]
    places = [tensor.inds.index(name) if name else -1 for name in inds]
    new_axes = tuple(slice(None) if name else None for name in inds)
    dense = not hasattr(data, "blocks")
    for sector, block in [((None,) * data.ndim, data)] if dense else data.blocks.items():
        sector = (*sector, None)
        yield [sector[k] for k in places], np.asarray(block).transpose(order)[new_axes]


class _Reader:
    """The charge blocks of an open quimb MPS or MPO, relabelled as the sweeps need them.

    Each bond is labelled by the total charge to its left, whichever way quimb's bonds point and
    whichever sites carry the charge. `outer[site]` names a site's indices other than its bonds, and
    `labels[site]` lists symmray's charge of each physical state.
    """

    def __init__(self, network: Any, outer: list[list[str | None]], labels: Labels) -> None:
        names = [None, *(network.bond(k, k + 1) for k in range(network.L - 1)), None]
        self.blocks = [
            list(_blocks(network[k], [names[k], names[k + 1], *outer[k]])) for k in range(network.L)
        ]
        if network.exponent:  # quimb keeps this power of ten apart from the tensors
            self.blocks[0] = [(s, b * 10.0**network.exponent) for s, b in self.blocks[0]]
        self.dtype = np.result_type(np.float32, *{b.dtype for s in self.blocks for _, b in s})
        self.legs: list[Leg] = []
        # For each bond, places[label] is (key, offset within that key), and sizes[key] its size.
        self.places: list[dict[Any, tuple[int, int]]] = [{None: (0, 0)}]
        self.sizes: list[dict[int, int]] = [{0: 1}]
        carried = 0
        for k, own in enumerate(self.blocks):
            tensor, data = network[k], network[k].data
            duals = dict(zip(tensor.inds, getattr(data, "duals", ()), strict=False))
            self.legs.append(tuple(_key(data, c, duals.get(outer[k][0], 0)) for c in labels[k]))
            carried += _key(data, getattr(data, "charge", None), False)
            # A label that only one of the two tensors uses contributes nothing.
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
        """Yield each block of quimb's tensor k, and where it belongs in the sweeps' tensor.

        An item is (left place, right place, labels of the physical indices, entries). A place is a
        bond sector's key (its charges, packed into one integer) and an offset within that sector.
        The offset is needed because several of symmray's labels can share a key, as those of Z2 do.
        """
        for (left, right, *outer), block in self.blocks[k]:
            if left in self.places[k] and right in self.places[k + 1]:
                yield self.places[k][left], self.places[k + 1][right], outer, block


def read_family(
    network: QuimbMps, labels: Labels, legs: Sequence[Leg] = ()
) -> MultiTargetMps | None:
    """Copy an open quimb MPS, dense or block-sparse, into the block-sparse tensors of the sweeps.

    `labels[site]` lists symmray's charge of each physical state, or None for each if dense. An
    index `MEMBER` counts the states of a family. The result is None if a bond has no charge sector
    left, so that the state is zero. A state with SU(2) needs its `legs`, which symmray forgets.
    """
    sites = range(network.L)
    extra = [MEMBER if MEMBER in network[k].inds else None for k in sites]
    reader = _Reader(network, [[network.site_ind(k), extra[k]] for k in sites], labels)
    if not all(reader.sizes):
        return None
    bonds, tensors = list(map(Bond.of, reader.sizes)), []
    for k in sites:
        count, states = network[k].ind_size(MEMBER) if extra[k] else 1, _places(labels[k])
        members = [
            zeros(bonds[k], (legs or reader.legs)[k], bonds[k + 1], NO_LEG, reader.dtype)
            for _ in range(count)
        ]
        for m, member in enumerate(members):
            views = {(key, s): view for key, s, _, view in member.blocks()}
            for (key, i), (_, j), (label, _), block in reader.site(k):
                for n, s in enumerate(states[label]):
                    if (view := views.get((key, s))) is not None:
                        view[i : i + len(block), j : j + block.shape[1]] = block[:, :, n, m]
        tensors.append(members)
    site = extra.index(MEMBER) if any(extra) else 0
    return MultiTargetMps(
        [each[0] for each in tensors], site, np.array([t.data for t in tensors[site]])
    )


def family_blocks(network: QuimbMps) -> MultiTargetMps:
    """Convert a quimb state from `to_quimb` or `family_to_quimb` back to the sweeps' tensors.

    Any changes to the state are included, and the result may share its memory.
    """
    if family := network.shared_blocks():
        return family
    network = network.copy()
    for tag in network.site_tags:  # by default, quimb leaves a gate as a tensor of its own
        network.contract_tags_(tag)
    if network.num_tensors != network.L:
        raise ValueError("A gate joins several sites of this state, so it is not an MPS.")
    if not (
        family := read_family(network.fuse_multibonds_(), labels_of(network.legs), network.legs)
    ):
        raise ValueError("This state is zero, so it has no blocks.")
    return family


def to_blocks(network: QuimbMps) -> Mps:
    return family_blocks(network).tensors


def restored(network: QuimbMps, like: QuimbMps) -> QuimbMps | None:
    """Return the result of a quimb operation with the same physical states as the MPS `like`.

    quimb drops empty charge blocks, and with them the states that they stand for. The result is
    None if no blocks are left, so that the state is zero.
    """
    family = read_family(network, labels_of(like.legs), like.legs)
    if family and MEMBER in network.ind_map:
        return family_to_quimb(family)
    return family and to_quimb(family.tensors)


def site_operator(matrix: Array, legs: tuple[Leg, ...], site: int, added: int) -> Any:
    """Return a one-site operator, matrix[out, in], as an array that quimb can apply at `site`.

    `legs[site]` lists the packed charges of that site's states, and `added` is the charge that the
    operator adds.
    """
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
    return BlockSparseMpo(arrays, shape="lrud")


def read_mpo(network: QuimbMpo, labels: Labels) -> Mpo | None:
    """Convert an open quimb MPO, dense or block-sparse, to the `Mpo` that the sweeps use.

    `labels[site]` lists symmray's charge of each physical state, or None for each if dense. The
    result is None if a bond has no charge sector left, so that the operator is zero.
    """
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
    if not network.has_members:
        return {"tensors": family.tensors}
    return {"tensors": family.tensors, "site": family.site, "centres": family.centres}


def _rebuilt(tensors: Mps, site: int = 0, centres: Array | None = None) -> QuimbMps:
    return (
        to_quimb(tensors)
        if centres is None
        else family_to_quimb(MultiTargetMps(tensors, site, centres))
    )


register_type("QuimbMps", BlockViewMps, _packed, _rebuilt)
