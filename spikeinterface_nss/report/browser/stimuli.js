// The chosen unit around the stimuli.

const LIGHT = "#ffe08a";

const responseOf = (run, unit) => run.stimuli?.units[unit.unit_id];

function drawResponse(parent, run, unit) {
  const response = responseOf(run, unit);
  if (!response) return;
  const x = { range: run.stimuli.range, label: "time after the start (ms)" };
  const lengths = unpack(run.stimuli.lengths);
  drawStimulusRaster(parent, run, response, x, lengths);
  drawStimulusHistogram(parent, response, x, lengths);
  drawEvokedWaveform(parent, run, response);
}

function drawStimulusRaster(parent, run, response, x, lengths) {
  const { count } = run.stimuli;
  const some = lengths.length < count ? `${lengths.length} of ${count} stimuli` : "stimulus";
  const y = { range: [-0.5, lengths.length - 0.5], label: "stimulus", whole: 1 };
  const plot = new Plot(parent, { title: "Raster", legend: [[LIGHT, some]], x, y });
  lengths.forEach((length, row) => plot.box(0, Math.max(length, x.range[1] / 200), row - 0.6, row + 0.6, LIGHT));
  plot.dots(...unpack(response.raster), OWN);
}

function drawStimulusHistogram(parent, response, x, lengths) {
  const rates = unpack(response.histogram);
  const top = 1.05 * largest(rates);
  const { latency_ms: latency, jitter_ms: jitter, reliability } = response;
  const answer = latency == null ? "no answer"
    : `answers ${(100 * reliability).toFixed(0)}% of them, after ${latency.toFixed(2)} ± ${jitter.toFixed(2)} ms`;
  const y = { range: [0, top], label: "spikes a second" };
  const plot = new Plot(parent, { title: "Around the stimuli", legend: [["white", answer]], className: "wide", x, y });
  plot.box(0, [...lengths].sort((a, b) => a - b)[lengths.length >> 1], 0, top || 1, LIGHT);
  const bin = (x.range[1] - x.range[0]) / rates.length;
  rates.forEach((rate, i) => plot.box(x.range[0] + i * bin, x.range[0] + (i + 1) * bin, 0, rate, OWN));
}

function drawEvokedWaveform(parent, run, response) {
  const title = `Evoked waveform (${run.scale})`;
  if (!response.channels.length) return absent(parent, title, "It does not answer the stimuli.");
  const [evoked, spontaneous] = unpack(response.waveforms);
  const likeness = response.waveform_correlation;
  const legend = [[RIVAL, "evoked"], [OWN, likeness == null ? "no spontaneous spikes" : `spontaneous, r = ${likeness.toFixed(2)}`]];
  const ticks = response.channels.map((channel, i) => [i + 0.45, run.names[channel].slice(-8)]);
  const x = { range: [0, evoked.length], label: "channel; 3 ms of each", ticks };
  const y = { range: padded(extent([...evoked, ...spontaneous].flat()), 0), label: run.scale };
  const plot = new Plot(parent, { title, legend, x, y });
  evoked.forEach((row, i) => {
    const xs = row.map((_, sample) => i + 0.9 * sample / row.length);
    if (likeness != null) plot.line(xs, spontaneous[i], OWN, 1.8);
    plot.line(xs, row, RIVAL, 1.2);
  });
}
