// The charts of the chosen unit.

function drawUnit(run, unit) {
  const section = find("#unit"), charts = element("div", { className: "charts" });
  if (!unit) return section.replaceChildren();
  const rival = run.units.find(other => other.unit_id === unit.rival);
  const legend = [[OWN, `unit ${unit.unit_id}`], ...rival ? [[RIVAL, `unit ${rival.unit_id}`]] : []];
  const where = unit.peak_channel == null ? "" : ` on channel ${run.names[unit.peak_channel]}.`;
  const about = element("span", { className: "quiet" }, `${where} ${unit.quality_reason} `);
  if (rival) {
    const link = element("a", { id: "rival-link", href: `#unit-${rival.unit_id}` }, `unit ${rival.unit_id}`);
    about.append("Its rival, the most alike, is ", link, `, with a likeness of ${decimals(unit.likeness, 2)}.`);
  }
  section.replaceChildren(element("h2", {}, `Unit ${unit.unit_id} `, unit.quality && badge(unit.quality), about), charts);
  drawWaveforms(charts, run, unit, rival, legend);
  drawFeatures(charts, unit, legend);
  drawCorrelogram(charts, run, "Autocorrelogram", unit.auto, OWN);
  if (rival) drawCorrelogram(charts, run, `Unit ${rival.unit_id} around unit ${unit.unit_id}`, unit.cross, RIVAL);
  else absent(charts, "Cross-correlogram", "It has no rival.");
  drawAmplitudes(charts, run, unit);
  drawSignal(charts, run, unit, legend);
}

/** Where each channel's waveform goes, in columns and rows: on a probe as its contacts lie, and else in their order. */
function cellsOf(run, channels) {
  if (!run.positions) {
    const across = Math.ceil(Math.sqrt(channels.length / 2));
    const sorted = [...channels].sort((a, b) => a - b);
    return channels.map(c => sorted.indexOf(c)).map(i => [i % across, -Math.floor(i / across)]);
  }
  const ranks = axis => {
    const values = channels.map(c => run.positions[c][axis]), distinct = [...new Set(values)].sort((a, b) => a - b);
    return values.map(value => distinct.indexOf(value));
  };
  const rows = ranks(1);
  return ranks(0).map((x, i) => [x, rows[i]]);
}

function drawWaveforms(parent, run, unit, rival, legend) {
  const title = `Waveforms (${run.scale})`;
  const reason = run.isLive ? "The saved model lacks this unit. A new one is there after the next save." : "The model no longer holds this unit.";
  if (!unit.mean) return absent(parent, title, run.preset?.startsWith("paper") ? "The signal is not at hand." : reason, "tall");
  const channels = unit.channels.slice(0, 12), cells = cellsOf(run, channels), mean = unpack(unit.mean);
  const [left, right] = extent(cells.map(cell => cell[0])), [low, high] = extent(cells.map(cell => cell[1]));
  const theirs = rival ? unpack(rival.mean) : [], singles = unpack(unit.singles), length = mean[0].length;
  const pitch = (high - low > 2 ? 1.1 : 2) * Math.max(unit.size, Math.min(rival?.size ?? 0, 2 * unit.size)) || 1;
  const bottom = (low - (high - low > 2 ? 1.5 : 0.9)) * pitch;
  const plot = new Plot(parent, {
    title, legend, className: "tall", height: 368, x: { range: [left - 0.05, right + 1] }, y: { range: [bottom, (high + 0.7) * pitch] },
  });
  channels.forEach((channel, row) => {
    const [x, y] = cells[row], xs = mean[row].map((_, i) => x + 0.9 * i / length), raised = values => values.map(v => v + y * pitch);
    for (const single of singles) if (single[row]) plot.line(xs, raised(single[row]), OWN, 0.7, 0.2);
    const other = theirs[rival?.channels.indexOf(channel)];
    if (other) plot.line(xs, raised(other), RIVAL, 1.2);
    plot.line(xs, raised(mean[row]), OWN, 1.8);
    plot.text(run.names[channel].slice(-8), plot.x(x + 0.9), plot.y(y * pitch) - 9, "right", "#59636e");
  });
  const bar = roundDown(pitch / 2.2), foot = bottom + 0.03 * pitch;
  plot.line([left, left, left + 0.9 / (length * run.sampleMs)], [foot + bar, foot, foot], INK, 1.5);
  plot.text(`${bar} ${run.scale}, 1 ms`, plot.x(left) + 5, plot.y(foot) - 9);
}

function drawFeatures(parent, unit, legend) {
  const clouds = (unit.plane ?? []).map(unpack), title = "Features (noise levels)";
  if (!clouds.length) return absent(parent, title, "Too few of its spikes are at hand.");
  const range = axis => padded(extent(clouds.flat().map(point => point[axis])), 0.5);
  const plot = new Plot(parent, {
    title, legend: legend.slice(0, clouds.length),
    x: { range: range(0), label: clouds.length > 1 ? "towards the rival" : "along the waveform" },
    y: { range: range(1), label: "widest other axis" },
  });
  clouds.forEach((points, i) => plot.dots(points.map(p => p[0]), points.map(p => p[1]), legend[i][0] + "a0", 2.5));
}

function drawCorrelogram(parent, run, title, counts, colour) {
  const bin = 2 * run.lagMs / counts.length, y = { range: [0, 1.05 * largest(counts)], label: "pairs of spikes", whole: 1 };
  const plot = new Plot(parent, { title, x: { range: [-run.lagMs, run.lagMs], label: "lag (ms)" }, y });
  counts.forEach((count, i) => plot.box(i * bin - run.lagMs, (i + 1) * bin - run.lagMs, 0, count, colour));
}

function drawAmplitudes(parent, run, unit) {
  const sizes = unpack(unit.amplitudes), y = { range: [0, 1.1 * largest(sizes)], label: "noise levels" };
  new Plot(parent, { title: "Amplitude", x: { range: run.span, label: "time (s)" }, y }).dots(unpack(unit.times), sizes, OWN + "a0");
}

function drawSignal(parent, run, unit, legend) {
  const title = `Filtered signal (${run.scale})`;
  const reason = run.hasSignal ? "It has no spike in the signal that is at hand." : "The recording is not at hand.";
  if (!unit.signal) return absent(parent, title, reason, "wide");
  const { start, channels, marks } = unit.signal, rows = unpack(unit.signal.samples), pitch = 1.1 * largest(rows.flat()) || 1;
  const times = rows[0].map((_, i) => i * run.sampleMs), range = [(0.1 - rows.length) * pitch, 0.9 * pitch], end = times.at(-1);
  const plot = new Plot(parent, {
    title, legend: [...legend, [GREY, "other units"]], className: "wide",
    x: { range: [0, 1.14 * end], ticks: ticksOf([0, end], 8), label: `time after ${start.toFixed(3)} s (ms)` },
    y: { range, label: "channel", ticks: channels.map((channel, row) => [-row * pitch, run.names[channel]]) },
  });
  for (const [time, id] of marks) {
    plot.box(time - 0.5, time + 0.8, ...range, id === unit.unit_id ? OWN + "55" : id === unit.rival ? RIVAL + "55" : GREY + "30");
  }
  rows.forEach((row, i) => plot.line(times, row.map(value => value - i * pitch), INK, 0.8));
  const bar = roundDown(pitch);
  plot.line([1.015 * end, 1.015 * end], [0, -bar], INK, 1.5);
  plot.text(run.scale === "µV" ? `${bar} µV` : String(bar), plot.x(1.025 * end), plot.y(-bar / 2));
}
