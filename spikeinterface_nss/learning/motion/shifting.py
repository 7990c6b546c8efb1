"""Shifts a whitened waveform along the probe, by kriging between the contacts."""

from typing import NamedTuple

import numpy as np

from ..._kernels import LANES, Array, add_scaled, fill, fma, inner, item, kernel, load, minimum, root, store, zeros
from ...frontend.noise import Noise
from ...matching.shapes import BUNDLE_CHANNELS, LENGTH, Neighbourhoods

#: The scale of the Matérn 3/2 kernel: about how far a spike's field takes to change.
FIELD_SCALE_UM = 30.0
#: This share of the kernel's variance is each contact's own. It keeps very close contacts from amplifying noise.
NUGGET = 2e-3
#: Beyond this, a neuron slips between the contacts, and nothing can be interpolated.
MAX_PITCH_UM = 60.0
#: A smaller shift changes no template by a thousandth.
STILL_UM = 0.05
#: Shifted far, a template errs by about this share of its energy.
FAR_SHIFT_ERROR = 0.15
#: At this distance, it errs by 0.4 of that.
SHIFT_ERROR_SCALE_UM = 10.0
#: It errs by this share more for each µm. That stops a unit's anchors from being extrapolated far.
SHIFT_ERROR_PER_UM = 5e-4


class ShiftModel(NamedTuple):
    """The tables for kriging under one noise model."""

    channels: Array  # (neighbourhoods, width)
    locations: Array  # (channels, 3)
    axis: int  # along which the tissue moves
    inward: Array  # (neighbourhoods, width, width and padding): from whitened rows to the kernel's coefficients
    outward: Array  # (neighbourhoods, width, width): from filtered rows to whitened ones

    @classmethod
    def of(cls, noise: Noise, neighbourhoods: Neighbourhoods) -> "ShiftModel":
        """Only the whitener's first lag is undone, which is exact if the noise has one spectrum on all channels."""
        channels = neighbourhoods.channels
        locations = neighbourhoods.locations
        axis = motion_axis(neighbourhoods)
        if axis is None:
            return cls(channels, locations, 0, zeros(0, 0, 0), zeros(0, 0, 0))

        width = channels.shape[1]
        is_good = noise.whitener.scales[channels] > 0
        both_good = is_good[:, :, None] & is_good[:, None]
        bad_diagonal = np.eye(width) * ~is_good[:, None]  # which keeps the matrices invertible
        places = locations[channels]
        apart = np.linalg.norm(places[:, :, None] - places[:, None], axis=3) / FIELD_SCALE_UM
        kernels = ((1 + apart) * np.exp(-apart) + NUGGET * np.eye(width)) * both_good + bad_diagonal

        outward = np.array([noise.whitener.on(own)[0].T for own in channels]) / noise.whitener.scales.max()
        inward = np.linalg.inv((outward + bad_diagonal) @ kernels) * both_good
        inward = np.pad(inward, ((0, 0), (0, 0), (0, -width % LENGTH)))
        return cls(channels, locations, axis, inward.astype(np.float32), np.ascontiguousarray(outward, np.float32))

    @property
    def can_shift(self) -> bool:
        return bool(self.inward.size)

    @property
    def depths_um(self) -> Array:
        """Of each channel, along the axis."""
        return self.locations[:, self.axis]


def motion_axis(neighbourhoods: Neighbourhoods) -> int | None:
    """The probe's long axis; None for a bundle of wires, or for contacts too sparse to follow motion on."""
    locations = neighbourhoods.locations
    if len(locations) <= BUNDLE_CHANNELS or neighbourhoods.joined:
        return None
    spans_um = np.ptp(locations, axis=0)
    axis = 1 if spans_um[1] >= spans_um.max() else int(spans_um.argmax())
    pitch_um = np.median(np.linalg.norm(locations - locations[neighbourhoods.nearest[:, 1]], axis=1))
    is_dense = 0 < pitch_um <= MAX_PITCH_UM
    is_long = spans_um[axis] >= max(3 * pitch_um, FIELD_SCALE_UM)
    return axis if is_dense and is_long else None


def neighbourhood_after(neighbourhoods: Neighbourhoods, channel: int, shift_um: float, axis: int) -> int:
    """Of a template that peaked on ``channel``, once it has moved by ``shift_um``."""
    offsets = neighbourhoods.locations - neighbourhoods.locations[channel]
    offsets[:, axis] -= shift_um
    return int(neighbourhoods.of_channel[np.einsum("ij,ij->i", offsets, offsets).argmin()])


@kernel
def shift_error_share(shift_um: float) -> float:
    """The expected squared error of a template that is shifted this far, as a share of its energy."""
    smooth = FAR_SHIFT_ERROR * (1 - np.exp(-0.5 * (shift_um / SHIFT_ERROR_SCALE_UM) ** 2))
    return smooth + SHIFT_ERROR_PER_UM * abs(shift_um)


def shift_error_shares(shifts_um: Array) -> Array:
    """``shift_error_share`` of an array."""
    smooth = -FAR_SHIFT_ERROR * np.expm1(-0.5 * (shifts_um / SHIFT_ERROR_SCALE_UM) ** 2)
    return smooth + SHIFT_ERROR_PER_UM * np.abs(shifts_um)


@inner
def _covariances(squared_um: Array, out: Array) -> None:
    """The Matérn kernel. Its exponential is the eighth power of a series, because that works on vectors."""
    for i in range(0, out.size, LANES):
        apart = minimum(root(load(squared_um, i)) * (1 / FIELD_SCALE_UM), 14.0)
        decay = fill(1.0)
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
            low = fill(0.0)
            high = fill(0.0)
            for k in range(len(right)):
                value = item(left, row * left.shape[1] + k)
                low = fma(load(right, k * length + start), value, low)
                high = fma(load(right, k * length + start + LANES), value, high)
            store(out, row * length + start, low)
            store(out, row * length + start + LANES, high)


@kernel
def shift_matrix(model: ShiftModel, source: int, target: int, shift_um: float) -> Array:
    """(the target neighbourhood's rows, the source's rows and padding).

    Channels that the two share are kept, and only their change is kriged.
    """
    channels = model.channels
    width = channels.shape[1]
    length = -(-width // LENGTH) * LENGTH
    matrix = np.zeros((width, length), np.float32)
    if abs(shift_um) > STILL_UM and model.inward.size:
        source_places = np.zeros((3, length), np.float32)
        for column in range(width):
            for axis in range(3):
                source_places[axis, column] = model.locations[channels[source, column], axis]

        # The covariances between the two sets of contacts: with the shift, and without.
        covariances = np.empty((2, width, length), np.float32)
        for row in range(width):
            for start in range(0, length, LANES):
                moved = fill(0.0)
                still = fill(0.0)
                for axis in range(3):
                    offset = load(source_places, axis * length + start) - model.locations[channels[target, row], axis]
                    moved_offset = offset + shift_um * (axis == model.axis)
                    moved = fma(moved_offset, moved_offset, moved)
                    still = fma(offset, offset, still)
                store(covariances, row * length + start, moved)
                store(covariances, (width + row) * length + start, still)
        _covariances(covariances, covariances)

        # Their difference gives the change.
        add_scaled(covariances, 0, covariances, matrix.size, matrix.size, -1.0)
        _multiply(covariances[0], model.inward[source], covariances[1])
        _multiply(model.outward[target], covariances[1], matrix)

    for row in range(width):
        if source == target:
            matrix[row, row] += 1
        else:
            for column in range(width):
                matrix[row, column] += channels[target, row] == channels[source, column]
    return matrix


@kernel
def shift_waveforms(model: ShiftModel, waveforms: Array, sources: Array, targets: Array, shifts_um: Array) -> Array:
    """Each of ``waveforms`` (count, width, LENGTH), from one neighbourhood to another, once the tissue has moved."""
    shifted = np.zeros(waveforms.shape, np.float32)
    matrix = np.zeros((0, 0), np.float32)
    last = -1  # the waveform that the matrix was made for
    for i in range(len(waveforms)):
        if sources[i] == targets[i] and abs(shifts_um[i]) <= STILL_UM:
            add_scaled(shifted[i], 0, waveforms[i], 0, waveforms[i].size, 1.0)
            continue
        if last < 0 or sources[i] != sources[last] or targets[i] != targets[last] or shifts_um[i] != shifts_um[last]:
            matrix = shift_matrix(model, sources[i], targets[i], shifts_um[i])
            last = i
        _multiply(matrix, waveforms[i], shifted[i])
    return shifted
