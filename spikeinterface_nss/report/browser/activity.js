// The charts of a run that is under way: its raster, its delay and the counts of its triggers.

const ACTIVITY_HEIGHT = 230;

function drawActivity(run, { pulse, raster }, chosen) {
  const parent = find("#activity");
  if (!pulse) return;
  parent.replaceChildren();
  if (raster) drawRaster(parent, run, raster, pulse.states, chosen);
  if (pulse.delays.length) drawDelays(parent, pulse);
  if (pulse.triggers.length) figureIn(parent, "Triggers").append(...pulse.triggers.map(outcomesOf));
}

function drawRaster(parent, run, raster, states, chosen) {
  const known = run ? alongProbe(run, run.units).map(unit => unit.unit_id) : [];
  const ids = [...new Set([...known, ...raster.units])];
  const rows = new Map(ids.map((id, row) => [id, row]));
  const triggering = new Set(states.map(state => state.unit_id));
  const plot = new Plot(parent, {
    title: "Spikes",
    legend: [[OWN, "chosen"], ...triggering.size ? [[RIVAL, "has a trigger"]] : [], [INK, "others"]],
    className: "wide",
    height: ACTIVITY_HEIGHT,
    x: { range: raster.span, label: "time (s)" },
    y: { range: [-0.5, ids.length - 0.5], label: "unit", ticks: namedTicks(ids, 12) },
  });
  const owners = unpack(raster.owners).map(index => raster.units[Math.round(index)]);
  const times = unpack(raster.times);
  const height = Math.max(0.6, Math.min(10, 150 / ids.length));
  plot.dots(times, owners.map(id => rows.get(id)), ids.length > 100 ? INK + "70" : INK, 1, height);
  for (const [colour, isMarked] of [[RIVAL, id => triggering.has(id)], [OWN, id => id === chosen?.unit_id]]) {
    const marked = times.filter((_, i) => isMarked(owners[i]));
    plot.dots(marked, owners.filter(isMarked).map(id => rows.get(id)), colour, 2, Math.max(height, 4));
  }
  plot.chooses(ids.map((id, row) => [null, row, id]));
}

function drawDelays(parent, pulse) {
  const times = pulse.delays.map(([seconds]) => seconds);
  const delays = pulse.delays.map(([, ms]) => ms);
  const bounds = [...new Set(Object.values(pulse.bounds))].filter(bound => bound != null);
  const span = extent(times);
  const plot = new Plot(parent, {
    title: "Longest delay in each second",
    legend: bounds.map(bound => [RIVAL, `bound: ${+bound.toFixed(1)} ms`]),
    className: pulse.triggers.length ? "" : "wide",
    height: ACTIVITY_HEIGHT,
    x: { range: span, label: "time (s)" },
    y: { range: [0, 1.1 * largest(delays)], label: "delay (ms)" },
  });
  for (const bound of bounds) plot.line(span, [bound, bound], RIVAL);
  plot.line(times, delays, INK, 1.3);
}

function outcomesOf({ units, target, counts }) {
  const { sent = 0, ...withheld } = counts;
  const source = units.length ? `Unit ${units.join(", ")} to` : "To";
  const others = Object.entries(withheld).map(([outcome, count]) => `, ${count} ${outcome}`);
  return element("p", { className: "trigger" }, `${source} ${target}: `, element("b", {}, `${sent} sent`), others.join(""));
}
