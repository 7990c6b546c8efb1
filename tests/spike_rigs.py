"""Small files of cut spikes in the makers' formats. Each writer takes int16 waveforms (spikes, 32, 4)."""

import struct

import numpy as np
from neo.rawio import plexonrawio
from scipy import signal

RATE = 20_000


def cut(case):
    """The case's waveforms, their times in seconds, and their neurons from 1."""
    band = signal.butter(2, [300, 6000], "bandpass", fs=case.fs, output="sos")
    frames, neurons = case.frames[3:-3], case.units[3:-3]
    waveforms = signal.sosfiltfilt(band, case.traces, axis=0)[frames[:, None] + np.arange(-10, 22)]
    return np.rint(waveforms * 120 / np.abs(waveforms).max()).astype("i2"), frames / case.fs, neurons + 1


def axona(folder, waveforms, times_s, clusters=None, name="trial.2", rate=f"sample_rate {RATE} hz\r\n"):
    folder.mkdir(exist_ok=True)
    records = np.zeros((len(times_s), 4), [("time", ">u4"), ("samples", "i1", 32)])
    records["time"], records["samples"] = np.rint(96_000 * times_s)[:, None], waveforms.transpose(0, 2, 1)
    header = f"trial_date Monday\r\ntimebase 96000 hz\r\nsamples_per_spike 32\r\n{rate}num_spikes {len(times_s)}  \r\n"
    (path := folder / name).write_bytes(f"{header}data_start".encode() + records.tobytes() + b"\r\ndata_end\r\n")
    if clusters is not None:
        text = f"n_clusters: 31\r\nExact_cut_for: {path.stem} spikes: {len(clusters)}\r\n{' '.join(map(str, clusters))}"
        (folder / f"mine_{path.stem}_{path.suffix[1:]}.cut").write_text(text)
    return path


def neuralynx(folder, waveforms, times_s, clusters=0, name="TT1.ntt"):
    folder.mkdir(exist_ok=True)
    records = np.zeros(len(times_s), [("us", "<u8"), ("about", "<u4", 10), ("samples", "<i2", waveforms.shape[1:])])
    records["us"], records["about"][:, 1], records["samples"] = np.rint(1e6 * (times_s + 500)), clusters, waveforms
    lines = [
        "######## Neuralynx Data File Header", "-FileType Spike", "-FileVersion 3.4",
        '-ApplicationName Cheetah "6.3.2"',
        "-TimeCreated 2024/01/01 00:00:00", "-TimeClosed 2024/01/01 00:00:10", f"-AcqEntName {name[:-4]}",
        "-ADChannel 0 1 2 3", f"-SamplingFrequency {RATE}", "-ADBitVolts" + " 0.000002" * 4, "-InputInverted False",
    ]  # fmt: skip
    (folder / name).write_bytes("\r\n".join([*lines, ""]).encode().ljust(16384, b"\0") + records.tobytes())
    return folder / name


def plexon(folder, waveforms, times_s, clusters=0):
    """As one tetrode."""
    folder.mkdir(exist_ok=True)
    head, channels = np.zeros(1, plexonrawio.GlobalHeader), np.zeros(4, plexonrawio.DspChannelHeader)
    fields = {"MagicNumber": 0x58454C50, "Version": 106, "ADFrequency": 40_000, "NumDSPChannels": 4, "Year": 2024}
    fields |= {"Month": 1, "Day": 1, "NumPointsWave": 32, "WaveformFreq": RATE, "Trodalness": 4, "DataTrodalness": 4}
    for key, value in (
        fields | {"BitsPerSpikeSample": 12, "SpikeMaxMagnitudeMV": 3000, "SpikePreAmpGain": 1000}
    ).items():
        head[key] = value
    channels["Name"], channels["Channel"], channels["Gain"] = [f"sig{wire}" for wire in range(4)], range(1, 5), 1
    blocks = [
        struct.pack("<2HI4H", 1, 0, round(40_000 * time_s), wire + 1, cluster, 1, 32) + waveform[:, wire].tobytes()
        for waveform, time_s, cluster in zip(waveforms, times_s, np.broadcast_to(clusters, len(times_s)))
        for wire in range(4)
    ]
    (folder / "session.plx").write_bytes(b"".join([head.tobytes(), channels.tobytes(), *blocks]))
    return folder / "session.plx"


def blackrock(folder, waveforms, times_s, clusters=0):
    """Each spike is on the one electrode where it is largest."""
    folder.mkdir(exist_ok=True)
    date = (2024, 1, 1, 1, 0, 0, 0, 0)
    data = struct.pack("<8s2BH4I8H32s256sI", b"NEURALEV", 2, 3, 1, 336 + 128, 72, 30_000, RATE, *date, b"", b"", 4)
    for wire in range(4):
        data += struct.pack("<8sH2B2H2h2BH8x", b"NEUEVWAV", wire + 1, 1, wire + 1, 250, 0, 0, -50, 0, 2, 32)
    wires = np.abs(waveforms).max(axis=1).argmax(axis=1)
    for waveform, time_s, wire, cluster in zip(waveforms, times_s, wires, np.broadcast_to(clusters, len(times_s))):
        data += struct.pack("<IH2B", round(30_000 * time_s), wire + 1, cluster, 0) + waveform[:, wire].tobytes()
    (folder / "session.nev").write_bytes(data)
    return folder / "session.nev"
