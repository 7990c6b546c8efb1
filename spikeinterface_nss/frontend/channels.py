"""Tells electrodes from the other channels and streams that rigs record."""

import re

#: Bits and pulses, in which there is never a spike.
_DIGITAL = re.compile(r"(^|[^a-z])(sync|ttl|digital|(din|dout|sy|xd)(?![a-z]))", re.IGNORECASE)
#: "ACC" alone, and "AI" within a name, are left out of this: they are also names of brain areas.
_ANALOG = re.compile(
    r"(^|[^a-z])(aux|adc|ainp|analog[-_ ]?(in|out)|vdd|accel|gyro|magnetom|temperature|photodiode|microphone"
    r"|(xa|ain|anin|acc[-_ ]?[xyz]|imu|emg|eeg|ecg|ekg|eog)(?![a-z]))|(^|[#/ ])ai[-_ ]?\d+$",
    re.IGNORECASE,
)
_OTHER_STREAM = re.compile(
    r"lfp|\.lf|low pass|nidq|ni-daq|obx|supply|stim|dc amplifier|dac|memory|^ecu$|controller_dio", re.IGNORECASE
)


def is_digital(name: str) -> bool:
    return bool(_DIGITAL.search(name))


def is_auxiliary(name: str) -> bool:
    return is_digital(name) or bool(_ANALOG.search(name))


def may_hold_spikes(stream_name: str) -> bool:
    return not (is_auxiliary(stream_name) or _OTHER_STREAM.search(stream_name))
