"""Makes a chip export from a model, and reads one."""

import os
from typing import Any

import numpy as np

from ..engine.model import Model
from ..learning.bank import build_shown_bank
from ..network.frozen import FrozenNetwork
from ..network.streaming.circuit import MAX_BITS
from ..parameters import CHIP_BITS, check_params
from ..presets.adaptive import Adaptive
from ..presets.chip.labeller import ChipBank
from ..presets.freezing import filter_constants
from ..storage.chip import attributes, read_networks, write_networks
from ..storage.container import FileError, PathLike, find_file
from ..storage.model import FILE_NAME
from .chip import CONNECTIONS, LEAK_BITS, ChipNetwork, Connection, Layer, quantise
from .rehearsal import rehearse
from .stream import StreamNetwork


def export(
    source: PathLike,
    path: PathLike,
    *,
    network: str = "snippets",
    weight_bits: int | None = None,
    neuron: str | None = None,
    bit_width: int | None = None,
    learn: bool = False,
) -> list[Any]:
    """Write the networks of a saved model or sorter folder to one file, in integers, and return them.

    There is one for each group of channels that has units. For snippets, a dense probe has one for each neighbourhood.

    Parameters
    ----------
    network : "snippets" or "stream"
        A ChipNetwork, which names waveforms that a host has cut out; or a StreamNetwork, which is the whole sorter.
    weight_bits : 12 or 8, optional
        By default 12 for snippets. A streaming network has 8.
    neuron : "tdq" or "lif", optional
    bit_width : 1 to 8, optional
        For snippets, both default to what the model was trained with. A streaming network has TDQ neurons, of 8 bits
        unless the model was made with ``backend="chip"`` and fewer.
    learn : bool
        A streaming network's weights then follow their neurons by themselves. By default they are frozen.
        Templates that are still too small to be called neurons then get labels too, with ids of 100,000 or more.
    """
    if network not in ("snippets", "stream"):
        raise ValueError(f"network={network!r} is not allowed: it must be 'snippets' or 'stream'.")
    if not isinstance(learn, bool | np.bool_) or (learn and network != "stream"):
        raise ValueError(f"learn={learn!r} is not allowed: it must be False, or True with network='stream'.")
    if weight_bits not in (None, 8, 12):
        raise ValueError(f"weight_bits={weight_bits!r} is not allowed: it must be 8 or 12.")
    given = check_params(
        {name: value for name, value in (("neuron", neuron), ("bit_width", bit_width)) if value is not None}
    )
    model = Model.load(source)
    if os.path.exists(path) and os.path.samefile(find_file(source, FILE_NAME), path):
        raise ValueError(f"{path} is the model itself. Name another file for the export.")
    networks = (
        _for_stream(model, given, weight_bits, bool(learn))
        if network == "stream"
        else _for_snippets(model, given, weight_bits)
    )
    if not networks:
        raise ValueError(f"The model {source} has no units, so it has no network to export.")
    write_networks(path, networks)
    return networks


def load(path: PathLike) -> list[Any]:
    """The networks of a file that ``export`` wrote: each a ChipNetwork or a StreamNetwork."""
    try:
        return [
            (_read_stream if kind == "stream" else _read_snippets)(fields)
            for kind, fields in map(attributes, read_networks(path))
        ]
    except FileError:
        raise
    except (TypeError, KeyError, IndexError, AttributeError, ValueError, OverflowError) as error:
        raise FileError(f"Cannot load {path}: it is not a valid export ({error}).") from None


def _read_snippets(fields: dict[str, Any]) -> ChipNetwork:
    fields |= {name: Connection(**fields[name]) for name in CONNECTIONS}
    fields |= {name: Layer(**fields[name]) for name in ("layer1", "layer2")}
    network = ChipNetwork(**fields)
    inputs, size1, size2 = network.sizes
    shapes = [fields[name].weights.shape for name in CONNECTIONS]
    if shapes != [(size1, inputs), (size1, size1), (size2, size1), (size2, size2)]:
        raise ValueError(f"its weights have shapes {shapes}, which do not fit together")
    return network


def _read_stream(fields: dict[str, Any]) -> StreamNetwork:
    network = StreamNetwork(**fields)
    channels, _, units = network.circuit.sizes
    shapes = [
        part.shape for part in (network.channels, network.front_end["scales"], network.unit_ids, network.amplitudes)
    ]
    if shapes != [(channels,), (channels,), (units,), (units, 2)]:
        raise ValueError(f"its channels and units have shapes {shapes}, which do not fit its neurons")
    return network


def _for_snippets(model: Model, given: dict[str, Any], weight_bits: int | None) -> list[Any]:
    neuron = given.get("neuron", "tdq" if "bit_width" in given else model.settings.neuron)
    bits = given.get("bit_width", model.settings.bit_width)
    if neuron == "continuous" or (neuron == "tdq" and bits > MAX_BITS):
        raise ValueError(
            f"neuron={neuron!r} with bit_width={bits} cannot be exported: "
            f"choose a bit_width from 1 to {MAX_BITS}, or neuron='lif'."
        )
    return [
        to_chip(network, group.label, neuron, bits, int(weight_bits or 12))
        for group, networks in zip(model.groups, model.networks())
        for network in networks
    ]


def _for_stream(model: Model, given: dict[str, Any], weight_bits: int | None, learn: bool) -> list[Any]:
    bits = given.get("bit_width", model.settings.bit_width if model.settings.backend == "chip" else CHIP_BITS)
    if weight_bits == 12 or given.get("neuron", "tdq") != "tdq" or bits > MAX_BITS:
        raise ValueError(
            f"network='stream' has weight_bits=8, neuron='tdq' and a bit_width from 1 to {MAX_BITS}. "
            "Leave these out, or export network='snippets'."
        )
    networks = []
    for index, (engine, context) in enumerate(zip(model.engines, model.contexts())):
        if not isinstance(engine, Adaptive):
            raise ValueError("network='stream' needs templates, and preset='paper' has none. Use preset='adaptive'.")
        bank = engine.labeller.bank
        if bank is None or not (bank.entries["unit_id"] >= 0).any():
            continue
        if learn:  # no host will name a neuron that drifts closer, so its template must be heard from the start
            bank = build_shown_bank(engine.learner, model.settings, with_candidates=True)
        wired = ChipBank.of(bank, bits, learn)
        channels = context.group.channels
        front_end = filter_constants(context) | {"reference": engine.design(context).reference, "scales": wired.scales}
        if model.intake.shifts is not None:
            front_end["inter_sample_shift"] = model.intake.shifts[channels]
        rate, operations = rehearse(bank, wired, bits)
        networks.append(
            StreamNetwork(
                group=context.group.label,
                channels=channels,
                unit_ids=model.unit_ids(index, wired.unit_ids),
                bit_width=bits,
                circuit=wired.circuit,
                amplitudes=wired.amplitudes,
                front_end={name: np.asarray(value) for name, value in front_end.items()},
                spike_rate_hz=rate,
                operations_per_s=operations,
            )
        )
    return networks


def to_chip(network: FrozenNetwork, group: int | str, neuron: str, bit_width: int, weight_bits: int) -> ChipNetwork:
    inputs, size1, size2 = network.sizes
    weights = network.weights
    dynamics = network.dynamics
    matrices = [
        weights.atoms[:size1, :inputs],
        -weights.lateral1[:size1, :size1].T,
        weights.forward[:size1, :size2].T,
        -weights.lateral2[:size2, :size2].T,
    ]
    leak = max(1, round(dynamics.leak * (1 << LEAK_BITS)))
    return ChipNetwork(
        group=group,
        channels=network.channels,
        unit_ids=network.unit_ids,
        steps=dynamics.steps,
        front_end=network.front_end,
        **quantise(matrices, neuron, bit_width, weight_bits, leak, dynamics.threshold),
    )
