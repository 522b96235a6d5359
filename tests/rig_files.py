"""Small files in the layouts that acquisition programs write, made from known int16 samples."""

import json

import h5py
import numpy as np


def samples(count=900, channels=4, seed=0):
    return np.random.default_rng(seed).integers(-300, 300, (count, channels)).astype("int16")


def write_spikeglx(folder, name, traces, *, stream="imec0.ap", bank=0, first_sample=30_000):
    """A Neuropixels 1.0 probe, of which the first channels and the sync channel were saved. Returns the .bin file."""
    count = traces.shape[1]
    is_fast = stream.endswith("ap")
    first, kind = (0, "AP") if is_fast else (384, "LF")
    path = folder / f"{name}.{stream}.bin"
    folder.mkdir(parents=True, exist_ok=True)
    np.c_[traces, np.zeros(len(traces))].astype("<i2").tofile(path)
    channel_map = "".join(f"({kind}{channel};{first + channel}:{first + channel})" for channel in range(count))
    meta = {
        "fileName": f"D:/data/{path.name}",
        "fileSizeBytes": path.stat().st_size,
        "firstSample": first_sample,
        "typeThis": "imec",
        "imSampRate": 30_000 if is_fast else 2500,
        "imAiRangeMax": 0.6,
        "imDatPrb_pn": "PRB_1_4_0480_1",
        "imDatPrb_type": 0,
        "imDatPrb_sn": 1,
        "nSavedChans": count + 1,
        "snsApLfSy": f"{count},0,1" if is_fast else f"0,{count},1",
        "snsSaveChanSubset": f"{first}:{first + count - 1},768",
        "~imroTbl": "(0,384)" + "".join(f"({channel} {bank} 0 500 250 1)" for channel in range(384)),
        "~snsChanMap": f"(384,384,1){channel_map}(SY0;768:768)",
    }
    path.with_suffix(".meta").write_text("".join(f"{key}={value}\n" for key, value in meta.items()))
    return path


def write_open_ephys(folder, streams):
    """One recording's folder. `streams` has the traces and the rate of each stream's name."""
    described = []
    for name, (traces, rate_hz) in streams.items():
        (stream_folder := folder / "continuous" / name).mkdir(parents=True)
        traces.tofile(stream_folder / "continuous.dat")
        np.save(stream_folder / "sample_numbers.npy", np.arange(len(traces)))
        channels = [{"channel_name": f"CH{n + 1}", "bit_volts": 0.195, "units": "uV"} for n in range(traces.shape[1])]
        described.append(
            {"folder_name": f"{name}/", "sample_rate": rate_hz, "num_channels": len(channels), "channels": channels}
        )
    (folder / "structure.oebin").write_text(json.dumps({"continuous": described, "events": [], "spikes": []}))


def write_neuralynx(path, trace, *, channel, rate_hz=32_000, dropped=()):
    """Records of 512 samples, without those whose numbers are `dropped`."""
    header = (
        "######## Neuralynx Data File Header\r\n## Time Opened (m/d/y): 1/2/2020  (h:m:s.ms) 3:4:5.6\r\n"
        "## Time Closed (m/d/y): 1/2/2020  (h:m:s.ms) 4:4:5.6\r\n"
        f"-CheetahRev 5.5.1\r\n-AcqEntName {path.stem}\r\n-FileType CSC\r\n-HardwareSubSystemType DigitalLynxSX\r\n"
        f"-SamplingFrequency {rate_hz}\r\n-ADBitVolts 3e-008\r\n-NumADChannels 1\r\n-ADChannel {channel}\r\n"
        "-InputRange 1000\r\n-InputInverted False\r\n"
    )
    layout = [("time_us", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("samples", "<i2", 512)]
    records = np.zeros(len(trace) // 512, layout)
    records["time_us"] = 10**6 + np.arange(len(records)) * 512 * 10**6 // rate_hz
    records["channel"], records["rate"], records["valid"] = channel, rate_hz, 512
    records["samples"] = trace.reshape(-1, 512)
    path.write_bytes(header.encode().ljust(2**14, b"\0") + np.delete(records, dropped).tobytes())


def write_blackrock(path, traces, sample_numbers):
    """Version 3.0, with a time stamp in nanoseconds for each sample at 30 kHz."""
    from neo.rawio.blackrockrawio import NSX_BASIC_HEADER_TYPES, NSX_EXT_HEADER_TYPES

    count = traces.shape[1]
    header = np.zeros(1, NSX_BASIC_HEADER_TYPES["3.0"])
    channels = np.zeros(count, NSX_EXT_HEADER_TYPES["3.0"])
    values = {"file_id": b"BRSMPGRP", "ver_major": 3, "bytes_in_headers": header.nbytes + channels.nbytes, "period": 1}
    values |= {"timestamp_resolution": 10**9, "year": 2020, "month": 1, "day": 1, "channel_count": count}
    for name, value in values.items():
        header[name] = value
    channels["electrode_id"], channels["units"] = np.arange(1, count + 1), b"uV"
    channels["max_digital_val"], channels["max_analog_val"] = 32_764, 8191
    channels["min_digital_val"], channels["min_analog_val"] = -32_764, -8191
    packets = np.ones(len(traces), [("flag", "u1"), ("time_ns", "<u8"), ("count", "<u4"), ("samples", "<i2", count)])
    packets["time_ns"], packets["samples"] = sample_numbers * 10**9 // 30_000, traces
    path.write_bytes(header.tobytes() + channels.tobytes() + packets.tobytes())


def write_maxwell(path, wells, *, is_compressed=False):
    """`wells` has the traces of each (well, recording's name)."""
    with h5py.File(path, "w") as file:
        file["version"] = [b"20190530"]
        for (well, name), traces in wells.items():
            group = file.create_group(f"wells/{well}/{name}")
            numbers = np.arange(traces.shape[1])
            columns = [numbers, numbers + 100, 17.5 * (numbers % 4), 17.5 * (numbers // 4)]
            group["settings/mapping"] = np.rec.fromarrays(columns, names="channel,electrode,x,y")
            group["settings/sampling"], group["settings/lsb"] = [20_000.0], [6e-6]
            stored = (traces.T + 512).astype("uint16")
            if not is_compressed:
                group["groups/routed/raw"] = stored
                continue
            options = {"chunks": stored.shape, "compression": 401, "allow_unknown_filter": True}
            raw = group.create_dataset("groups/routed/raw", stored.shape, "uint16", **options)
            raw.id.write_direct_chunk((0, 0), b"packed")


def write_mcs_raw(path, traces, *, zero):
    """MC_DataTool's export with a header. The first channel is a digital input."""
    names = ";".join(["Di_D1", *(f"El_{12 + channel}" for channel in range(traces.shape[1]))])
    header = (
        f"MC_DataTool binary conversion\r\nVersion 2.6.15\r\nSample rate = 25000\r\nADC zero = {zero}\r\n"
        f"El = 0.1µV/AD\r\nStreams = {names}\r\nEOH\r\n"
    )
    stored = np.c_[np.zeros(len(traces), int), traces.astype(int) + zero].astype("<u2")
    path.write_bytes(header.encode("cp1252") + stored.tobytes())


def write_axona(path, traces, *, tetrodes):
    """The .set file, and its .bin of packets with three samples of 64 channels."""
    from neo.rawio import AxonaRawIO

    lines = ["trial_date Monday, 2 Jan 2020", "trial_time 10:00:00", "ADC_fullscale_mv 1500", "rawRate 48000"]
    lines += [f"gain_ch_{channel} 5000" for channel in range(64)]
    lines += [f"collectMask_{tetrode} {int(tetrode in tetrodes)}" for tetrode in range(1, 17)]
    path.write_text("\r\n".join([*lines, "end 0", ""]))
    channels = (4 * (np.array(tetrodes)[:, None] - 1) + np.arange(4)).ravel()
    stored = np.zeros((len(traces), 64), "<i2")
    stored[:, np.array(AxonaRawIO.channel_memory_offset)[channels]] = traces
    np.pad(stored.reshape(-1, 192), ((0, 0), (16, 8))).tofile(path.with_suffix(".bin"))


def write_event_based_brw(path, traces, *, starts, length, noise):
    """3Brain's file with only the stretches from `starts`, on every channel of a square."""
    count = traces.shape[1]
    converter = {"MaxAnalogValue": 4125, "MinAnalogValue": -4125, "MaxDigitalValue": 4095, "MinDigitalValue": 0}
    settings = {
        "ValueConverter": converter | {"ScaleFactor": 1},
        "TimeConverter": {"FrameRate": 20_000},
        "MeaPlate": {"Model": "Arena"},
    }
    stored = b""
    for channel in range(count):
        stretches = b"".join(
            np.array([start, start + length], "<i8").tobytes()
            + (traces[start : start + length, channel] + 2048).astype("<u2").tobytes()
            for start in starts
        )
        stored += np.array([channel, len(stretches)], "<i4").tobytes() + stretches
    with h5py.File(path, "w") as file:
        file["ExperimentSettings"] = [json.dumps(settings).encode()]
        file["TOC"] = [[0, len(traces)], [len(traces), len(traces)]]
        well = file.create_group("Well_A1")
        well["StoredChIdxs"] = well["NoiseChIdxs"] = np.arange(count)
        well["EventsBasedSparseRaw"] = np.frombuffer(stored, "u1")
        well["EventsBasedSparseRawTOC"], well["NoiseTOC"] = [0, len(stored)], [0, count]
        well["NoiseMean"], well["NoiseStdDev"] = np.zeros(count), np.full(count, noise)
