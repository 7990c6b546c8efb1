"""Small recordings in the vendors' formats, as a pytest plugin. Most have a channel or stream that is no electrode."""

import json
import struct
from datetime import datetime, timezone

import h5py
import numpy as np
import pytest

RATE = 20_000


def with_extra(traces):
    return np.c_[traces, 3000 * (np.arange(len(traces)) // 700 % 2)].astype("<i2")


def open_ephys(folder, traces, first=0, names=None, stream="Board-100.Rhythm Data", rate=RATE, recording=1, old=False):
    """Adds a stream to a recording. ``old`` is version 0.5. ``first`` may also be every sample's number."""
    place = folder / "Record Node 101" / "experiment1" / f"recording{recording}"
    (data := place / "continuous" / stream).mkdir(parents=True)
    names = names or [*(f"CH{i + 1}" for i in range(traces.shape[1])), "AUX1"]
    channels = [{"channel_name": name, "bit_volts": 0.195, "units": "uV"} for name in names]
    about = {"folder_name": stream + "/", "sample_rate": rate, "num_channels": len(names), "channels": channels}
    path = place / "structure.oebin"
    structure = json.loads(path.read_text()) if path.exists() else {"continuous": [], "events": []}
    path.write_text(json.dumps(structure | {"continuous": [*structure["continuous"], about]}))
    numbers = np.asarray(first if np.ndim(first) else first + np.arange(len(traces)), np.int64)
    np.save(data / "timestamps.npy", numbers if old else numbers / rate)
    if not old:
        np.save(data / "sample_numbers.npy", numbers)
    with_extra(traces)[:, : len(names)].tofile(data / "continuous.dat")
    return data / "continuous.dat"


def neuropixels_settings(folder, count):
    """The settings.xml of a Neuropixels 1.0 whose first sites are recorded. Gives their positions."""
    places = [((27, 59, 11, 43)[site % 4], 20 * (site // 2)) for site in range(count)]
    lists = {
        "CHANNELS": [0] * count,
        "ELECTRODE_XPOS": [x for x, _ in places],
        "ELECTRODE_YPOS": [y for _, y in places],
    }
    tags = "".join(
        f"<{tag} " + " ".join(f'CH{i}="{v}"' for i, v in enumerate(row)) + "/>" for tag, row in lists.items()
    )
    probe = 'slot="2" port="1" dock="1" probe_serial_number="1" probe_part_number="PRB_1_4_0480_1"'
    (folder / "Record Node 101" / "settings.xml").write_text(
        '<SETTINGS><INFO><VERSION>0.6.7</VERSION></INFO><SIGNALCHAIN><PROCESSOR name="Neuropix-PXI" nodeId="100" '
        'libraryVersion="0.6.0"><STREAM name="ProbeA-AP"/><STREAM name="ProbeA-LFP"/><EDITOR>'
        f'<NP_PROBE {probe} custom_probe_name="ProbeA" probe_name="Neuropixels 1.0">{tags}</NP_PROBE>'
        "</EDITOR></PROCESSOR></SIGNALCHAIN></SETTINGS>"
    )
    return np.array(places)


def spikeglx(folder, traces, first=0):
    folder.mkdir(exist_ok=True)
    count, path = traces.shape[1], folder / "run_g0_t0.nidq.bin"
    meta = {
        "typeThis": "nidq", "niSampRate": RATE, "nSavedChans": count + 1, "snsMnMaXaDw": f"{count},0,0,1",
        "firstSample": first, "fileSizeBytes": 2 * len(traces) * (count + 1),
    }  # fmt: skip
    path.with_suffix(".meta").write_text("".join(f"{key}={value}\r\n" for key, value in meta.items()))
    with_extra(traces).tofile(path)
    return path


def neuropixels(folder, traces, name="run_g0/run_g0_imec0/run_g0_t0", **fields):
    (stem := folder / name).parent.mkdir(parents=True, exist_ok=True)
    count = traces.shape[1]
    for band, rate, data in (("lf", 2500, traces[::8]), ("ap", RATE, traces)):
        path, shift = stem.with_name(f"{stem.name}.imec0.{band}.bin"), 384 * (band == "lf")
        with_extra(data).tofile(path)
        names = "".join(f"({band.upper()}{i};{i}:{i})" for i in range(count))
        meta = {
            "typeThis": "imec", "imSampRate": rate, "nSavedChans": count + 1, "fileName": path.name, "firstSample": 0,
            "snsApLfSy": f"0,{count},1" if shift else f"{count},0,1", "fileSizeBytes": path.stat().st_size,
            "imAiRangeMax": 0.6, "imMaxInt": 512, "imDatPrb_type": 0, "imDatPrb_pn": "NP1000", "imDatPrb_sn": 1,
            "snsSaveChanSubset": f"{shift}:{shift + count - 1},768", "fileCreateTime": "2024-01-01T00:00:00",
            "imDatPrb_port": 1, "imDatPrb_slot": 1, "fileTimeSecs": len(data) / rate, "acqApLfSy": "384,384,1",
            "imroTbl": "(0,384)" + "".join(f"({i} 0 0 500 250 1)" for i in range(384)),
            "snsChanMap": f"(384,384,1){names}(SY0;768:768)",
        } | fields  # fmt: skip
        lines = (f"{'~' * str(value).startswith('(')}{key}={value}\n" for key, value in meta.items())
        path.with_suffix(".meta").write_text("".join(lines))
    return path


def neuralynx(folder, traces, names=None, empty=(), late_us=0, rate=RATE, valid=512, inverted=False):
    """``late_us`` broadcasts to (wires, records), and ``valid`` to (records,)."""
    folder.mkdir(exist_ok=True)
    names = names or [f"CSC{channel + 1}" for channel in range(traces.shape[1])]
    records = np.zeros(len(traces) // 512, [("time", "<u8"), ("about", "<u4", 3), ("samples", "<i2", 512)])
    times = 5e6 + np.arange(len(records)) * 512e6 / rate + np.broadcast_to(late_us, (len(names), len(records)))
    for channel, name in enumerate(names):
        records["time"], records["about"] = np.floor(times[channel]), (channel, rate, 512)
        records["samples"], records["about"][:, 2] = traces[: 512 * len(records), channel].reshape(-1, 512), valid
        lines = [
            "######## Neuralynx Data File Header", "-FileType NCS", "-FileVersion 3.4", "-RecordSize 1044",
            '-ApplicationName Cheetah "6.3.2"', "-TimeCreated 2024/01/01 00:00:00", "-TimeClosed 2024/01/01 00:00:10",
            "-AcquisitionSystem AcqSystem1 DigitalLynxSX", f"-AcqEntName {name.split('_0')[0]}",
            f"-ADChannel {channel}",
            f"-SamplingFrequency {rate}", "-ADBitVolts 0.000000195", "-InputRange 6000", f"-InputInverted {inverted}",
        ]  # fmt: skip
        header = "\r\n".join([*lines, ""]).encode().ljust(16384, b"\0")
        (folder / f"{name}.ncs").write_bytes(header + (b"" if name in empty else records.tobytes()))


def blackrock(folder, traces, suffix=".ns6", step=1, pause_at=None):
    folder.mkdir(exist_ok=True)
    names = [*(f"elec{i}" for i in range(traces.shape[1])), "ainp1"]
    date = (2024, 1, 1, 1, 0, 0, 0, 0)
    data = struct.pack(
        "<8s2BI16s256s2I8HI", b"NEURALCD", 2, 3, 314 + 66 * len(names), b"raw", b"", step, 30_000, *date, len(names)
    )
    for index, name in enumerate(names):
        ranges = (-32764, 32764, -8191, 8191)
        data += struct.pack("<2sH16s2B4h16s2IH2IH", b"CC", index + 1, name.encode(), 1, index, *ranges, b"uV", *[0] * 6)
    for first, part in zip((0, 90_000), np.split(with_extra(traces)[::step], [pause_at] if pause_at else [])):
        data += struct.pack("<BII", 1, first, len(part)) + part.tobytes()
    (folder / f"session{suffix}").write_bytes(data)


def intan(folder, traces, name="session", first=0, version=(1, 3), sensors=0, digital=None):
    def text(value):
        return struct.pack("<I", 2 * len(value)) + value.encode("utf-16-le")

    folder.mkdir(exist_ok=True)
    count, size = traces.shape[1], 60 if version < (2, 0) else 128
    data = struct.pack("<I2hfh6fh2f", 0xC6912702, *version, RATE, 0, *[1.0] * 6, 0, 1.0, 1.0) + 3 * text("")
    data += struct.pack("<2h", sensors, 0) + text("n/a") * (version >= (2, 0)) + struct.pack("<h", 1)
    others = [("A-AUX1", 1), ("A-VDD1", 2), ("ADC-00", 3), *[("DIN-05", 4)] * (digital is not None)]
    data += text("Port A") + text("A") + struct.pack("<3h", 1, count + len(others), count)
    for index, (label, kind) in enumerate([*((f"A-{i:03}", 0) for i in range(count)), *others]):
        data += 2 * text(label) + struct.pack("<10h2f", index, index, kind, 1, index, 0, 0, 0, 0, 0, 0, 0)
    rest = ("rest", "<u2", size // 4 + 1 + sensors + size * (1 + (digital is not None)))
    blocks = np.zeros(len(traces) // size, [("time", "<i4", size), ("samples", "<u2", (count, size)), rest])
    blocks["time"] = first + np.arange(size * len(blocks)).reshape(-1, size)
    if digital is not None:
        blocks["rest"][:, -size:] = digital[: size * len(blocks)].reshape(-1, size)
    blocks["samples"] = (
        (traces[: size * len(blocks)].astype(int) + 32768).reshape(len(blocks), size, count).transpose(0, 2, 1)
    )
    (folder / f"{name}.rhd").write_bytes(data + blocks.tobytes())
    return folder / f"{name}.rhd"


def mcs(folder, traces):
    folder.mkdir(exist_ok=True)
    streams = ";".join(f"El_{channel + 1:02}" for channel in range(traces.shape[1]))
    lines = ["MC_DataTool binary conversion", "Version 2.6.15", 'MC_REC file = "a.mcd"', f"Sample rate = {RATE}"]
    lines += ["ADC zero = 32768", "El = 0.1µV/AD", f"Streams = {streams}", "EOH", ""]
    data = (traces.astype(int) + 32768).astype("<u2").tobytes()
    (folder / "session.raw").write_bytes("\r\n".join(lines).encode("cp1252") + data)


def mcs_hdf5(folder, traces):
    folder.mkdir(exist_ok=True)
    numbers = [(name, "i8") for name in ("ChannelID", "Tick", "Exponent", "ConversionFactor", "ADZero")]
    with h5py.File(folder / "session.h5", "w") as file:
        for index, (kind, data) in enumerate((("Auxiliary", traces[:, :1]), ("Electrode", traces))):
            stream = file.create_group(f"Data/Recording_0/AnalogStream/Stream_{index}")
            rows = [(wire, 1e6 / RATE, -9, 195, 0, "V", f"{wire + 12}") for wire in range(data.shape[1])]
            stream["InfoChannel"] = np.array(rows, [*numbers, ("Unit", "S4"), ("Label", "S8")])
            stream["ChannelData"], stream["ChannelDataTimeStamps"] = data.T, [[0, 0, len(data) - 1]]
            stream.attrs["DataSubType"] = np.bytes_(kind)


def maxwell(folder, traces):
    folder.mkdir(exist_ok=True)
    rows = [(wire, wire, 17.5 * wire, 0) for wire in range(traces.shape[1])]
    with h5py.File(folder / "session.raw.h5", "w") as file:
        file["version"], well = [b"20190530"], file.create_group("wells/well000/rec0000")
        well["groups/routed/raw"] = (traces.T.astype(int) + 32768).astype("u2")
        well["groups/routed/channels"] = np.arange(traces.shape[1])
        well["settings/sampling"], well["settings/lsb"], well["settings/gain"] = [float(RATE)], [6.3e-6], [512.0]
        well["settings/mapping"] = np.array(rows, [("channel", "i4"), ("electrode", "i4"), ("x", "f8"), ("y", "f8")])


def biocam(folder, traces):
    folder.mkdir(exist_ok=True)
    about = {"NRecFrames": len(traces), "SamplingRate": RATE, "SignalInversion": 1, "BitDepth": 12}
    with h5py.File(folder / "session.brw", "w") as file:
        for name, value in (about | {"MaxVolt": 4125.0, "MinVolt": -4125.0}).items():
            file[f"3BRecInfo/3BRecVars/{name}"] = [value]
        sites = [(1 + wire // 2, 1 + wire % 2) for wire in range(traces.shape[1])]
        file["3BRecInfo/3BMeaStreams/Raw/Chs"] = np.array(sites, [("Row", "i2"), ("Col", "i2")])
        file["3BData/Raw"] = (traces.astype(int) + 32768).astype("u2").ravel()
        file["3BData"].attrs["Version"] = 102


def spikegadgets(folder, traces):
    folder.mkdir(exist_ok=True)
    count = traces.shape[1]
    wires = "".join(f'<SpikeChannel hwChan="{channel}" spikeScalingToUv="0.195"/>' for channel in range(count))
    header = (
        f'<Configuration>\n<GlobalConfiguration/><HardwareConfiguration samplingRate="{RATE}" numChannels="{count}"/>'
        f'<SpikeConfiguration chanPerChip="{count}"><SpikeNTrode id="1" spikeScalingToUv="0.195">{wires}</SpikeNTrode>'
        "</SpikeConfiguration>\n</Configuration>\n"
    )
    packets = np.zeros(len(traces), [("mark", "u1"), ("time", "<u4"), ("samples", "<i2", count)])
    packets["mark"], packets["time"], packets["samples"] = 0x55, np.arange(len(traces)), traces
    (folder / "session.rec").write_bytes(header.encode() + packets.tobytes())


def plexon(folder, traces):
    """Each wire twice: wideband, and filtered."""
    from neo.rawio import plexonrawio as plx

    folder.mkdir(exist_ok=True)
    count = traces.shape[1]
    head, channels = np.zeros(1, plx.GlobalHeader), np.zeros(2 * count, plx.SlowChannelHeader)
    fields = {"MagicNumber": 0x58454C50, "Version": 106, "ADFrequency": RATE, "NumSlowChannels": 2 * count}
    fields |= {"Year": 2024, "Month": 1, "Day": 1, "BitsPerSlowSample": 16, "SlowMaxMagnitudeMV": 5000}
    for key, value in fields.items():
        head[key] = value
    channels["Name"] = [f"{band}{wire + 1:02}" for band in ("WB", "SPKC") for wire in range(count)]
    channels["Channel"], channels["ADFreq"], channels["Gain"], channels["PreampGain"] = range(2 * count), RATE, 1, 1000
    blocks = [
        struct.pack("<2HI4H", 5, 0, at, channel, 0, 1, 512)
        + (traces[at : at + 512, channel % count] // (1 + channel // count)).tobytes()
        for at in range(0, len(traces), 512)
        for channel in range(2 * count)
    ]
    (folder / "session.plx").write_bytes(b"".join([head.tobytes(), channels.tobytes(), *blocks]))


def nwb(folder, traces):
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.ecephys import ElectricalSeries

    folder.mkdir(exist_ok=True)
    file = NWBFile("test", "test", datetime(2024, 1, 1, tzinfo=timezone.utc))
    group = file.create_electrode_group("tetrode", "test", "CA1", file.create_device("rig"))
    for _ in range(traces.shape[1]):
        file.add_electrode(group=group, location="CA1")
    for name, rate, data in (("wideband", RATE, traces), ("slow", 2500, traces[::8])):
        region = file.create_electrode_table_region(list(range(traces.shape[1])), "all")
        file.add_acquisition(ElectricalSeries(name=name, data=data, electrodes=region, rate=float(rate)))
    with NWBHDF5IO(folder / "session.nwb", "w") as io:
        io.write(file)


@pytest.fixture(scope="session")
def write_as():
    """write_as[format](folder, int16 traces)"""
    writers = (open_ephys, neuropixels_settings, spikeglx, neuropixels, neuralynx, blackrock, intan, nwb, mcs, plexon)
    return {write.__name__: write for write in (*writers, mcs_hdf5, maxwell, biocam, spikegadgets)}
