"""What the page shows of each unit, as plain data."""

from typing import Any

import numpy as np

from .._kernels import Array
from . import trains
from .clouds import Cloud, clouds_of, evenly, plane_of
from .packing import figure, packed
from .partners import Partner, partners_of
from .run import SortedRun
from .stretches import Stretches

#: The most dots of amplitudes for one unit, and for all together. These limits keep the page small.
DOTS = (1500, 120_000)
#: The same for single waveforms.
SINGLES = (12, 2500)
#: The same for the partners that a unit's features are compared with.
PARTNERS = (12, 600)
#: A partner other than the rival is compared on this many spikes of each.
PARTNER_POINTS = 240
#: A live run's table has each unit's rate over this many of the last seconds.
RECENT_S = 10.0
#: Stands in for the reason of a unit that a live run's table lacks.
UNDESCRIBED = "It is new, and the run has saved nothing of it but its spikes."
LABELS = "group", "peak_channel", "quality", "quality_reason"
FIGURES = "snr", "isolation", "false_positive_rate", "miss_rate", "match_confidence"


def unit_contents(run: SortedRun, positions: Array | None, whole_since_s: float) -> list[dict[str, Any]]:
    """From ``whole_since_s`` on, every spike's time is given, so that the page can correlate any two units."""
    units = run.result.units
    clouds = clouds_of(run)
    stretches = Stretches(run, clouds)
    partners = partners_of(run, clouds, _allowance(PARTNERS, len(units)))
    found = []
    for row, (unit, cloud, times) in enumerate(zip(units, clouds, run.times)):
        unit_id = int(unit["unit_id"])
        shown: dict[str, Any] = {"unit_id": unit_id, "ended": run.endings.get(unit_id)}
        shown |= {name: figure(unit[name]) for name in FIGURES}
        shown |= _firing(run, row)
        shown["train"] = packed(times[times >= whole_since_s], 32)
        if run.is_described[row]:
            shown |= {name: unit[name].item() for name in LABELS}
            shown["place"] = None if positions is None else _place(positions, unit["peak_channel"], cloud)
            shown["signal"] = stretches.of(row)
        else:
            shown |= dict.fromkeys([*LABELS, "place", "signal"]) | {"quality_reason": UNDESCRIBED}
        if cloud:
            shown |= _waveforms(cloud, _allowance(SINGLES, len(units)))
        shown |= _comparisons(run, clouds, row, partners[row])
        found.append(shown)
    return found


def _allowance(limits: tuple[int, int], num_units: int) -> int:
    each, together = limits
    return min(each, together // max(num_units, 1) + 1)


def _firing(run: SortedRun, row: int) -> dict[str, Any]:
    times = run.times[row]
    span = (run.since_s, run.seconds)
    seconds = run.seconds - run.since_s
    dots = _allowance(DOTS, len(run.times))
    return {
        "spikes": len(times),
        "rate": figure(len(times) / seconds),
        "recent": figure(trains.recent_rate(times, run.seconds, min(RECENT_S, seconds))),
        "violations": figure(trains.violations(times, seconds)),
        "presence": figure(trains.presence_ratio(times, *span)),
        "rates": packed(trains.presence(times, *span)),
        "silences": packed(trains.silences(times, *span), 16),
        "times": packed(evenly(times, dots), 16),
        "amplitudes": packed(evenly(run.trains[row]["amplitude"], dots)),
        "auto": trains.correlogram(times, times).tolist(),
    }


def _waveforms(cloud: Cloud, num_singles: int) -> dict[str, Any]:
    return {
        "channels": cloud.channels.tolist(),
        "size": figure(np.abs(cloud.mean).max()),
        "mean": packed(cloud.mean, 16),
        "singles": packed(cloud.singles[:num_singles]),
    }


def _comparisons(run: SortedRun, clouds: list[Cloud | None], row: int, partners: list[Partner]) -> dict[str, Any]:
    """With each partner; and its features alone."""
    cloud = clouds[row]
    ids = run.result.units["unit_id"]
    rival = partners[0] if partners and np.isfinite(partners[0].separation) else None
    compared = []
    for partner in partners:
        other = clouds[partner.row]
        assert cloud and other
        plane = plane_of(cloud, other) if partner is rival else plane_of(_thinned(cloud), _thinned(other))
        compared.append(
            {
                "unit_id": int(ids[partner.row]),
                "separation": figure(partner.separation),
                "plane": [packed(points) for points in plane],
                "cross": trains.correlogram(run.times[row], run.times[partner.row]).tolist(),
            }
        )
    alone = plane_of(_thinned(cloud) if rival else cloud, None) if cloud else []
    return {
        "rival": int(ids[rival.row]) if rival else None,
        "partners": compared,
        "plane": [packed(points) for points in alone],
    }


def _thinned(cloud: Cloud) -> Cloud:
    return cloud._replace(features=evenly(cloud.features, PARTNER_POINTS))


def _place(positions: Array, peak: int, cloud: Cloud | None) -> list[float]:
    """The centre of the contacts on which it is largest."""
    heights = np.zeros(0) if cloud is None else np.ptp(cloud.mean, axis=1)
    if cloud is None or not heights.any():
        return positions[peak].tolist()
    weights = np.maximum(heights - heights.max() / 2, 0)
    return (weights @ positions[cloud.channels] / weights.sum()).round(1).tolist()
