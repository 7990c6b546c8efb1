"""What the command server says of its streams."""

from typing import NamedTuple

from ...frontend.layout import MAX_CHANNELS
from .connection import CommandConnection, Malformed, Refused

#: For each kind of stream: its number in a command, and the kinds of channel that it counts.
KINDS = {"nidq": (0, ("MN", "MA", "XA", "XD")), "obx": (1, ("XA", "XD", "SY")), "imec": (2, ("AP", "LF", "SY"))}
MAX_STREAMS = 64


class StreamInfo(NamedTuple):
    name: str
    address: str  # as a command takes it
    rate: float
    electrodes: list[str]  # the first channels
    words: list[int]  # the channels that hold TTL lines
    width: int


class Probe(NamedTuple):
    gains_uv: list[float]
    part_number: str = ""
    contacts: list[tuple[int, float, float]] = []  # shank, and µm across and along the probe


def names_of(link: CommandConnection) -> list[str]:
    names = []
    for kind, (number, _) in KINDS.items():
        try:
            count = min(int(link.numbers(f"GETSTREAMNP {number}")[0]), MAX_STREAMS)
        except Refused:
            count = int(kind == "imec")
        names += [kind if kind == "nidq" else f"{kind}{index}" for index in range(count)]
    return names


def choose(names: list[str], wanted: str | None) -> str:
    offered = [name for name in names if name.startswith("imec")] or [name for name in names if name == "nidq"]
    if wanted is None and len(offered) == 1:
        return offered[0]
    name = (wanted or "").lower().removesuffix(".ap")
    name = f"imec{name}" if name.isdecimal() else name
    if name not in names or name.startswith("obx"):
        fault = f"has no stream {wanted}" if wanted else f"has {len(offered)} streams of spikes"
        raise ValueError(f"SpikeGLX {fault}. Choose with --stream among: {', '.join(offered) or 'none'}.")
    return name


def describe(link: CommandConnection, name: str) -> StreamInfo:
    kind = name.rstrip("0123456789")
    number, kinds = KINDS[kind]
    address = f"{number} {name[len(kind) :] or 0}"
    counts = [int(count) for count in link.numbers(f"GETSTREAMACQCHANS {address}", len(kinds))]
    rate = link.numbers(f"GETSTREAMSAMPLERATE {address}")[0] if 0 < sum(counts) <= MAX_CHANNELS else 0
    if not rate:
        raise Malformed(f"{name} is said to have {sum(counts)} channels, or no rate")
    index = kinds.index("SY" if kind == "imec" else "XD")
    words = [sum(counts[:index]) + word for word in range(counts[index])]
    return StreamInfo(name, address, rate, [f"{kinds[0]}{row}" for row in range(counts[0])], words, sum(counts))


def probe_of(link: CommandConnection, stream: StreamInfo) -> Probe:
    channels = range(len(stream.electrodes))
    gains = [1e6 * link.numbers(f"GETSTREAMI16TOVOLTS {stream.address} {channel}")[0] for channel in channels]
    if not stream.name.startswith("imec"):
        return Probe(gains)
    try:
        said = dict(line.partition("=")[::2] for line in link.ask(f"GETGEOMMAP {stream.address.split()[1]}"))
    except Refused:  # before 2023
        return Probe(gains)
    try:
        pitch = float(said["head_shankPitch"])
        shanks = [int(said[f"ch{row}_s"]) for row in channels]
        contacts = [(s, pitch * s + float(said[f"ch{c}_x"]), float(said[f"ch{c}_z"])) for c, s in enumerate(shanks)]
    except (KeyError, ValueError) as error:
        raise Malformed(f"GETGEOMMAP's answer lacks a position ({error!r:.80})") from None
    return Probe(gains, said.get("head_partNumber", ""), contacts)


def saved_electrodes(link: CommandConnection, stream: StreamInfo) -> list[int] | None:
    try:
        channels = " ".join(link.ask(f"GETSTREAMSAVECHANS {stream.address}")).split()
    except Refused:
        return None
    return [int(word) for word in channels if word.isdecimal() and int(word) < len(stream.electrodes)]


def count_of(link: CommandConnection, stream: StreamInfo) -> int:
    """Samples since the run began."""
    return int(link.numbers(f"GETSTREAMSAMPLECOUNT {stream.address}")[0])
