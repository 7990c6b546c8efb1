"""Follows each unit's firing rate, and puts a unit to sleep when it falls silent."""

import numpy as np

from ..._kernels import Array
from ...frontend.whitening import RATE
from ..units import ESTABLISHED_SPIKES, FIRST_NOISE_ID, MAX_SPIKE_TIMES, UnitTable

#: A spike costs the log odds against it at one sample, and at least this. Less would let noise pass.
MIN_COST = 6.0
#: It costs at most this, so that a silent unit can still be found.
MAX_COST = 14.0
#: The present rate is taken over at least this long.
RATE_WINDOW_S = 10.0
#: It is also taken over at least this many of the unit's usual intervals.
RATE_WINDOW_SPIKES = 6.0
#: A unit that fires at under this share of its usual rate is only catching noise and its neighbours' outliers.
AWAKE_SHARE = 0.3


def cost_of(rates_hz: Array | float) -> Array:
    return np.log(RATE / np.maximum(rates_hz, 1e-9)).clip(MIN_COST, MAX_COST)


def rate_windows_s(usual_rates_hz: Array) -> Array:
    return np.maximum(RATE_WINDOW_S, RATE_WINDOW_SPIKES / usual_rates_hz)


def update_rates(units: UnitTable, slots: Array, counts: Array, duration_s: float) -> None:
    """After ``duration_s``, in which the units in ``slots`` had so many spikes."""
    rows = units.rows
    found_hz = counts / duration_s
    usual_hz = rows["usual_rate_hz"][slots]
    awake_s = rows["awake_s"][slots]
    asleep = rows["asleep"][slots]

    window_s = np.minimum(rate_windows_s(usual_hz), awake_s)
    rate_hz = rows["rate_hz"][slots]
    rate_hz = rate_hz + (found_hz - rate_hz) * -np.expm1(-duration_s / window_s)
    rows["rate_hz"][slots] = rate_hz

    awake_s = np.minimum(awake_s, MAX_SPIKE_TIMES / usual_hz) + duration_s * ~asleep
    rows["awake_s"][slots] = awake_s
    rows["usual_rate_hz"][slots] = usual_hz + (found_hz - usual_hz) * duration_s * ~asleep / awake_s

    has_had_id = units.reported_ids()[slots] < FIRST_NOISE_ID
    is_established = has_had_id & (rows["num_spikes"][slots] > ESTABLISHED_SPIKES)
    rows["asleep"][slots] = asleep | (is_established & (rate_hz < AWAKE_SHARE * usual_hz))
