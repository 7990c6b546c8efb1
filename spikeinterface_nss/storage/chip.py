"""``nss-loihi``: networks in integers. docs/chip-format.md says what each field means."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._kernels import Array
from ..network.streaming.circuit import Circuit, Gating, check
from ..network.streaming.synapses import Synapses
from ..network.widths import STATE_BITS
from .container import PathLike, read_archive, write_archive
from .names import Field, Table, attributes_of, section_of

FORMAT = "nss-loihi"
VERSION = 3
Section = dict[str, Any]


def _same(*names: str) -> dict[str, Field]:
    """Fields whose attributes still have the file's names. To rename one, give it a row of its own."""
    return {name: Field(name) for name in names}


_COMMON = _same("group", "channels", "unit_ids", "bit_width", "front_end")
SNIPPETS: Table = (
    _COMMON
    | _same("neuron", "weight_bits", "steps", "leak", "sparsity_threshold")
    | {"current_bits": Field("current_bits", default=STATE_BITS)}
)
CONNECTION: Table = _same("weights", "exponent") | {"gain": Field("gain", default=0)}
LAYER: Table = _same("shift", "threshold")
SNIPPET_PARTS = dict.fromkeys(("drive", "lateral1", "forward", "lateral2"), CONNECTION) | dict.fromkeys(
    ("layer1", "layer2"), LAYER
)
STREAM: Table = _COMMON | _same("amplitudes", "spike_rate_hz", "operations_per_s")
CIRCUIT_NUMBERS: Table = _same("input_limit", "lag", "latency")
CIRCUIT_ARRAYS: Table = _same(
    "white_gain", "white_bias", "white_levels", "drive_gain", "bias", "threshold", "lateral_gain", "duels",
    "amplitude_gain", "reported", "windows",
)  # fmt: skip
CIRCUIT_PARTS = ("whitening", "drive", "lateral1", "forward", "lateral2")
GATING_ARRAYS: Table = _same("taps", "alarm", "slope", "mix", "offset", "lesson_gain")
GATING_PARTS = ("watch", "opens")
SYNAPSES: Table = {
    "source": Field("source", "i4"),
    "target": Field("target", "i4"),
    "delay": Field("delay", "u1"),
    "weight": Field("weight", "i1"),
}


def write_networks(path: PathLike, networks: Iterable[Any]) -> None:
    sections = [_stream(network) if network.kind == "stream" else _snippets(network) for network in networks]
    write_archive(path, FORMAT, VERSION, {"networks": sections})


def read_networks(path: PathLike) -> list[Section]:
    """The networks of a file of any version, as they are stored."""
    return read_archive(path, FORMAT, VERSION)[1].get("networks")


def attributes(section: Section) -> tuple[str, Section]:
    """A stored network's kind, and its attributes. The parts of a network for snippets are attributes in turn."""
    kind = section.get("kind", "snippets")
    if kind == "stream":
        return kind, attributes_of(section, STREAM) | {"circuit": _circuit(section)}
    if kind != "snippets":
        raise ValueError(f"no network is of the kind {kind!r}")
    parts = {name: attributes_of(section[name], table) for name, table in SNIPPET_PARTS.items()}
    return kind, attributes_of(section, SNIPPETS) | parts


def _snippets(network: Any) -> Section:
    parts = {name: section_of(getattr(network, name), table) for name, table in SNIPPET_PARTS.items()}
    return {"kind": "snippets"} | section_of(network, SNIPPETS) | parts


def _stream(network: Any) -> Section:
    circuit = network.circuit
    section = (
        {"kind": "stream"} | section_of(network, STREAM) | section_of(circuit, {**CIRCUIT_NUMBERS, **CIRCUIT_ARRAYS})
    )
    if circuit.is_gated:
        gating = circuit.gating
        parts = section_of(gating, GATING_ARRAYS) | _parts(gating, GATING_PARTS)
        section["gating"] = parts | {"rate_bits": gating.rate_bits}
    return section | _parts(circuit, CIRCUIT_PARTS)


def _parts(owner: Any, names: Iterable[str]) -> Section:
    section = {}
    for name in names:
        part = getattr(owner, name)
        columns = {key: getattr(part, field.attribute).astype(field.dtype) for key, field in SYNAPSES.items()}
        section[name] = columns | {"exponent": part.exponent}
    return section


def _circuit(section: Section) -> Circuit:
    def whole(source: Section, table: Table, parts: Iterable[str] = ()) -> dict[str, Any]:
        fields: dict[str, Any] = {name: _int32(values) for name, values in attributes_of(source, table).items()}
        for name in parts:
            fields[name] = Synapses(**whole(source[name], SYNAPSES), exponent=int(source[name]["exponent"]))
        return fields

    fields = whole(section, CIRCUIT_ARRAYS, CIRCUIT_PARTS)
    fields |= {name: int(value) for name, value in attributes_of(section, CIRCUIT_NUMBERS).items()}
    gating = section.get("gating")
    if gating:
        fields["gating"] = Gating(**whole(gating, GATING_ARRAYS, GATING_PARTS), rate_bits=int(gating["rate_bits"]))
    circuit = Circuit(**fields)
    check(circuit)
    return circuit


def _int32(values: Array) -> Array:
    return values.astype(np.int32, casting="safe")
