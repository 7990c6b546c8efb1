// What the report and the implant's page both draw of a unit.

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

/** With a ``height``, it is a small one, with fewer words and ticks. */
function drawCorrelogram(parent, run, title, counts, colour, height) {
  const bin = 2 * run.lagMs / counts.length;
  const most = largest(counts);
  const x = { range: [-run.lagMs, run.lagMs], label: "lag (ms)" };
  const y = { range: [0, 1.05 * most], label: "pairs of spikes", whole: 1 };
  if (height) {
    const ticksAt = (...values) => values.map(value => [value, String(value)]);
    Object.assign(x, { ticks: ticksAt(-run.lagMs, 0, run.lagMs) });
    Object.assign(y, { ticks: ticksAt(0, most), label: "pairs" });
  }
  const plot = new Plot(parent, { title, height, x, y });
  counts.forEach((count, i) => plot.box(i * bin - run.lagMs, (i + 1) * bin - run.lagMs, 0, count, colour));
}
