"""Carries a whitened waveform along the probe, by kriging between the contacts."""

from typing import NamedTuple

import numpy as np

from ..._kernels import LANES, Array, add_scaled, fill, fma, inner, item, kernel, load, minimum, root, store, zeros
from ...frontend.noise import Noise
from ...matching.shapes import BUNDLE_CHANNELS, LENGTH, Neighbourhoods

REACH_UM = 30.0  # of the Matérn 3/2 kernel: about how far a spike's field takes to change
NUGGET = 2e-3  # of the kernel's variance; it keeps contacts that lie very close from amplifying noise
WIDEST_PITCH_UM = 60.0  # beyond this, a neuron slips between the contacts, and nothing can be interpolated
STILL_UM = 0.05  # a smaller step changes no template by a thousandth
#: Carried far, a template errs by about this share of its energy; and by 0.4 of that at this distance.
FAR_ERROR, ERROR_UM = 0.15, 10.0
ROUGH_ERROR = 5e-4  # for each µm; it stops the positions that a unit has visited from being extrapolated far


class Carrier(NamedTuple):
    channels: Array  # (sites, width)
    locations: Array  # (channels, 3)
    axis: int  # along which the tissue moves
    inward: Array  # (sites, width, width and padding): from whitened rows to the kernel's coefficients
    outward: Array  # (sites, width, width): from filtered rows to whitened ones

    @classmethod
    def of(cls, noise: Noise, neighbourhoods: Neighbourhoods) -> "Carrier":
        """Only the whitener's first lag is undone, which is exact if the noise has one colour on all channels."""
        count, width = neighbourhoods.channels.shape
        if (axis := axis_of(neighbourhoods)) is None:
            return cls(neighbourhoods.channels, neighbourhoods.locations, 0, zeros(0, 0, 0), zeros(0, 0, 0))
        outward = np.array([noise.whitener.on(channels)[0].T for channels in neighbourhoods.channels])
        alive = noise.whitener.scales[neighbourhoods.channels] > 0
        both, dead = alive[:, :, None] & alive[:, None], np.eye(width) * ~alive[:, None]
        places = neighbourhoods.locations[neighbourhoods.channels]
        apart = np.linalg.norm(places[:, :, None] - places[:, None], axis=3) / REACH_UM
        kernels = ((1 + apart) * np.exp(-apart) + NUGGET * np.eye(width)) * both + dead
        scale = noise.whitener.scales.max()
        inward = np.linalg.inv((outward / scale + dead) @ kernels) * both
        inward = np.pad(inward, ((0, 0), (0, 0), (0, -width % LENGTH)))
        return cls(
            neighbourhoods.channels,
            neighbourhoods.locations,
            axis,
            inward.astype(np.float32),
            np.ascontiguousarray(outward / scale, np.float32),
        )


def axis_of(neighbourhoods: Neighbourhoods) -> int | None:
    """The probe's long axis; None for a wire bundle, or for contacts too sparse to follow motion on."""
    if len(neighbourhoods.locations) <= BUNDLE_CHANNELS or neighbourhoods.joined:
        return None
    spans = np.ptp(neighbourhoods.locations, axis=0)
    axis = 1 if spans[1] >= spans.max() else int(spans.argmax())
    pitch = np.median(
        np.linalg.norm(neighbourhoods.locations - neighbourhoods.locations[neighbourhoods.nearest[:, 1]], axis=1)
    )
    return axis if 0 < pitch <= WIDEST_PITCH_UM and spans[axis] >= max(3 * pitch, REACH_UM) else None


def neighbourhood_after(neighbourhoods: Neighbourhoods, channel: int, shift: float, axis: int) -> int:
    """The site of a template that peaked on ``channel``, once it has moved by ``shift``."""
    offsets = neighbourhoods.locations - neighbourhoods.locations[channel]
    offsets[:, axis] -= shift
    return int(neighbourhoods.of_channel[np.einsum("ij,ij->i", offsets, offsets).argmin()])


@kernel
def carrying_error(shift: float) -> float:
    """The expected squared error of a template that is carried by ``shift``, as a share of its energy."""
    return FAR_ERROR * (1 - np.exp(-0.5 * (shift / ERROR_UM) ** 2)) + ROUGH_ERROR * abs(shift)


@inner
def _covariances(squared_um: Array, out: Array) -> None:
    """The Matérn kernel, whose exponential is the eighth power of a series, because that fits vectors."""
    for i in range(0, out.size, LANES):
        apart, decay = minimum(root(load(squared_um, i)) * (1 / REACH_UM), 14.0), fill(1.0)
        for term in range(9, 0, -1):
            decay = fma(decay, apart * (-0.125 / term), 1.0)
        for _ in range(3):
            decay = decay * decay
        store(out, i, fma(apart, decay, decay))


@inner
def _multiply(left: Array, right: Array, out: Array) -> None:
    """out = left @ right, where rows of ``right`` hold a multiple of LENGTH values. ``left`` may be padded."""
    length = right.shape[1]
    for row in range(len(out)):
        for start in range(0, length, LENGTH):
            low = high = fill(0.0)
            for k in range(len(right)):
                value = item(left, row * left.shape[1] + k)
                low = fma(load(right, k * length + start), value, low)
                high = fma(load(right, k * length + start + LANES), value, high)
            store(out, row * length + start, low)
            store(out, row * length + start + LANES, high)


@kernel
def carrying_matrix(carrier: Carrier, neighbourhood: int, to: int, shift: float) -> Array:
    """(to's rows, site's rows and padding). Channels that the sites share are kept, and only their change is kriged."""
    width, channels, places = carrier.channels.shape[1], carrier.channels, carrier.locations
    length = -(-width // LENGTH) * LENGTH
    matrix = np.zeros((width, length), np.float32)
    if abs(shift) > STILL_UM and carrier.inward.size:
        sources, both = np.zeros((3, length), np.float32), np.empty((2, width, length), np.float32)
        for source in range(width):
            for axis in range(3):
                sources[axis, source] = places[channels[neighbourhood, source], axis]
        for row in range(width):
            for start in range(0, length, LANES):
                moved = still = fill(0.0)
                for axis in range(3):
                    offset = load(sources, axis * length + start) - places[channels[to, row], axis]
                    later = offset + shift * (axis == carrier.axis)
                    moved, still = fma(later, later, moved), fma(offset, offset, still)
                store(both, row * length + start, moved)
                store(both, (width + row) * length + start, still)
        _covariances(both, both)
        add_scaled(both, 0, both, matrix.size, matrix.size, -1.0)
        _multiply(both[0], carrier.inward[neighbourhood], both[1])
        _multiply(carrier.outward[to], both[1], matrix)
    for row in range(width):
        if neighbourhood == to:
            matrix[row, row] += 1
        for source in range(0 if neighbourhood == to else width):
            matrix[row, source] += channels[to, row] == channels[neighbourhood, source]
    return matrix


@kernel
def carried(carrier: Carrier, waveforms: Array, neighbourhoods: Array, to: Array, shifts: Array) -> Array:
    """Each of ``waveforms`` (count, width, LENGTH), from its site to another, the tissue having moved by its shift."""
    result, matrix = np.zeros(waveforms.shape, np.float32), np.zeros((0, 0), np.float32)
    for i in range(len(waveforms)):
        if neighbourhoods[i] == to[i] and abs(shifts[i]) <= STILL_UM:
            add_scaled(result[i], 0, waveforms[i], 0, waveforms[i].size, 1.0)
            matrix = np.zeros((0, 0), np.float32)
            continue
        if (
            not matrix.size
            or neighbourhoods[i] != neighbourhoods[i - 1]
            or to[i] != to[i - 1]
            or shifts[i] != shifts[i - 1]
        ):
            matrix = carrying_matrix(carrier, neighbourhoods[i], to[i], shifts[i])
        _multiply(matrix, waveforms[i], result[i])
    return result
