// A run that is under way: its raster, its delay and its triggers.

const PULSE_MS = 500, CONTENTS_MS = 2000;

async function keepAsking(path, pause, take) {
  for (;;) {
    try {
      const answer = document.hidden ? null : await (await fetch(path)).json();
      if (answer) take(answer);
    } catch (error) {
      if (!(error instanceof TypeError && /fetch|load/i.test(error.message))) throw error;
      Object.assign(find("#state"), { className: "warning", textContent: "The run has ended, or cannot be reached. This is its last state." });
    }
    await new Promise(resolve => setTimeout(resolve, pause));
  }
}

function drawPulse(run, pulse, chosen) {
  const parent = find("#pulse"), delays = pulse.delays, isStill = pulse.silence > 3;
  const state = `${pulse.seconds.toFixed(0)} s. Delay up to ${decimals(delays.at(-1)?.[1], 1)} ms. ${pulse.dropped} samples dropped.`;
  Object.assign(find("#state"), {
    className: isStill ? "warning" : "", textContent: state + (isStill ? ` No samples have come for ${pulse.silence.toFixed(0)} s.` : ""),
  });
  parent.replaceChildren();
  const known = run ? alongProbe(run).map(unit => unit.unit_id) : [], ids = [...new Set([...known, ...pulse.units])];
  const rows = new Map(ids.map((id, row) => [id, row])), triggering = new Set(pulse.triggers.flatMap(trigger => trigger.units));
  const legend = [[OWN, "chosen"], ...triggering.size ? [[RIVAL, "has a trigger"]] : [], [INK, "others"]];
  const raster = new Plot(parent, {
    title: "Spikes", legend, className: "wide", height: 230, x: { range: pulse.span, label: "time (s)" },
    y: { range: [-0.5, ids.length - 0.5], label: "unit", ticks: namedTicks(ids, 12) },
  });
  const owners = unpack(pulse.owners).map(index => pulse.units[Math.round(index)]), times = unpack(pulse.times);
  const height = Math.max(0.6, Math.min(10, 150 / ids.length));
  raster.dots(times, owners.map(id => rows.get(id)), ids.length > 100 ? INK + "70" : INK, 1, height);
  for (const [colour, isMarked] of [[RIVAL, id => triggering.has(id)], [OWN, id => id === chosen?.unit_id]]) {
    raster.dots(times.filter((_, i) => isMarked(owners[i])), owners.filter(isMarked).map(id => rows.get(id)), colour, 2, Math.max(height, 4));
  }
  raster.chooses(ids.map((id, row) => [null, row, id]));
  new Plot(parent, {
    title: "Longest delay in each second", height: 230, className: pulse.triggers.length ? "" : "wide",
    x: { range: extent(delays.map(d => d[0])), label: "time (s)" }, y: { range: [0, 1.1 * largest(delays.map(d => d[1]))], label: "delay (ms)" },
  }).line(delays.map(d => d[0]), delays.map(d => d[1]), INK, 1.3);
  if (pulse.triggers.length) {
    figureIn(parent, "Triggers").append(...pulse.triggers.map(({ units, target, counts }) => element(
      "p", { className: "trigger" }, `Unit ${units.join(", ")} to ${target}: `, element("b", {}, `${counts.sent ?? 0} sent`),
      Object.entries(counts).filter(([outcome]) => outcome !== "sent").map(([outcome, count]) => `, ${count} ${outcome}`).join(""),
    )));
  }
}
