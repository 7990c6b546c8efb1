// The charts of the chosen unit, beside its partner: its rival, unless the user has named another.

function drawUnit(run, unit, choice) {
  const charts = find("#unit .charts");
  charts.replaceChildren();
  find("#comparison").hidden = !unit;
  if (!unit) return find("#unit h2").replaceChildren(...whyNoUnit(run, choice.unit));
  const others = run.units.filter(other => other !== unit);
  const partner = unitNamed(others, choice.partner ?? String(unit.rival));
  const compared = unit.partners.find(other => other.unit_id === partner?.unit_id);
  const legend = [[OWN, `unit ${unit.unit_id}`], ...partner ? [[RIVAL, `unit ${partner.unit_id}`]] : []];
  drawHeading(run, unit);
  drawPartnerChoice(unit, others, partner, choice.partner);
  drawWaveforms(charts, run, unit, partner, legend);
  drawFeatures(charts, unit, partner, compared, legend);
  drawCorrelogram(charts, run, "Autocorrelogram", unit.auto, OWN);
  drawCrossCorrelogram(charts, run, unit, partner, compared);
  drawAmplitudes(charts, run, unit, partner, legend);
  drawSignal(charts, run, unit, partner, legend);
  drawResponse(charts, run, unit);
}

function whyNoUnit(run, id) {
  if (id == null) return [];
  if (!unitNamed(run.units, id)) return [run.isLive ? `The table has no unit ${id} so far.` : `This sorting has no unit ${id}.`];
  return [`The filter hides unit ${id}. `, element("button", { id: "clear-filter", onclick: clearFilter }, "Clear the filter")];
}

function drawHeading(run, unit) {
  const where = unit.peak_channel == null ? "" : ` on channel ${run.names[unit.peak_channel]}.`;
  const about = element("span", { className: "quiet" }, `${where} ${unit.quality_reason} `);
  if (unit.rival != null) {
    const link = unitLink(unit.rival, { id: "rival-link" });
    about.append("Its rival is ", link, `, at a separation of ${decimals(unit.partners[0].separation, 1)}.`);
  } else if (unit.mean) {
    about.append("It has no rival: no unit is near enough to be confused with it.");
  }
  find("#unit h2").replaceChildren(`Unit ${unit.unit_id} `, unit.quality ? badge(unit.quality) : "", about);
}

/** ``wantedId`` is what the address asks for. */
function drawPartnerChoice(unit, others, partner, wantedId) {
  const option = (id, note = "") => element("option", { value: id }, `unit ${id}${note}`);
  const nearIds = unit.partners.map(other => other.unit_id);
  const near = nearIds.map(id => option(id, id === unit.rival ? ", its rival" : ""));
  const far = others.filter(other => !nearIds.includes(other.unit_id)).map(other => option(other.unit_id));
  const groups = [["Nearest first", near], ["Others", far]].filter(([, options]) => options.length);
  const select = find("#partner");
  updateChildren(select, [
    element("option", { value: "none" }, "no unit"),
    ...groups.map(([label, options]) => element("optgroup", { label }, ...options)),
  ]);
  const value = String(partner?.unit_id ?? "none");
  if (select.value !== value) select.value = value;
  const isMissing = !partner && wantedId != null && wantedId !== "none";
  find("#comparison span").textContent = isMissing ? `There is no other unit ${wantedId}.` : "";
}

function whyNoWaveform(run) {
  if (run.preset?.startsWith("paper")) return "The signal is not at hand.";
  if (run.isLive) return "The saved model lacks this unit. A new one is there after the next save.";
  return "The model no longer holds this unit.";
}

function drawWaveforms(parent, run, unit, partner, legend) {
  const title = `Waveforms (${run.scale})`;
  if (!unit.mean) return absent(parent, title, whyNoWaveform(run), "tall");
  const channels = unit.channels.slice(0, 12);
  const cells = cellsOf(run, channels);
  const [left, right] = extent(cells.map(([column]) => column));
  const [low, high] = extent(cells.map(([, row]) => row));
  const mean = unpack(unit.mean);
  const singles = unpack(unit.singles);
  const length = mean[0].length;
  const isShared = channels.some(channel => partner?.channels?.includes(channel));
  const theirs = isShared ? unpack(partner.mean) : [];
  const isTall = high - low > 2;
  const size = Math.max(unit.size, isShared ? Math.min(partner.size, 2 * unit.size) : 0);
  const pitch = (isTall ? 1.1 : 2) * size || 1;
  const bottom = (low - (isTall ? 1.5 : 0.9)) * pitch;
  const plot = new Plot(parent, {
    title,
    legend: partner && !isShared ? [legend[0], ["white", `unit ${partner.unit_id} has none here`]] : legend,
    className: "tall",
    height: 368,
    x: { range: [left - 0.05, right + 1] },
    y: { range: [bottom, (high + 0.7) * pitch] },
  });
  channels.forEach((channel, row) => {
    const [x, y] = cells[row];
    const xs = mean[row].map((_, i) => x + 0.9 * i / length);
    const raised = values => values.map(value => value + y * pitch);
    for (const single of singles) if (single[row]) plot.line(xs, raised(single[row]), OWN, 0.7, 0.2);
    const other = isShared && theirs[partner.channels.indexOf(channel)];
    if (other) plot.line(xs, raised(other), RIVAL, 1.2);
    plot.line(xs, raised(mean[row]), OWN, 1.8);
    plot.text(run.names[channel].slice(-8), plot.x(x + 0.9), plot.y(y * pitch) - 9, "right", "#59636e");
  });
  const bar = roundDown(pitch / 2.2);
  const foot = bottom + 0.03 * pitch;
  plot.line([left, left, left + 0.9 / (length * run.sampleMs)], [foot + bar, foot, foot], INK, 1.5);
  plot.text(`${bar} ${run.scale}, 1 ms`, plot.x(left) + 5, plot.y(foot) - 9);
}

function drawFeatures(parent, unit, partner, compared, legend) {
  const title = "Features (noise levels)";
  if (partner && !compared && unit.mean) return absent(parent, title, 'The page has them only for the units under "Nearest first".');
  const clouds = (compared ?? unit).plane.map(unpack);
  if (!clouds.length) return absent(parent, title, "Too few of its spikes are at hand.");
  const range = axis => padded(extent(clouds.flat().map(point => point[axis])), 0.5);
  const plot = new Plot(parent, {
    title,
    legend: legend.slice(0, clouds.length),
    x: { range: range(0), label: clouds.length > 1 ? `towards unit ${partner.unit_id}` : "along the waveform" },
    y: { range: range(1), label: "widest other axis" },
  });
  clouds.forEach((points, i) => plot.dots(points.map(([x]) => x), points.map(([, y]) => y), legend[i][0] + "a0", 2.5));
}

/** Counts of ``others`` by their lag after each of ``times``, as in trains.py. Both rise. */
function correlogram(times, others, lagMs, numBins) {
  const counts = Array(numBins).fill(0);
  let first = 0;
  for (const time of times) {
    const lagOf = i => Math.round(1e5 * (others[i] - time)) / 100;
    while (first < others.length && lagOf(first) < -lagMs) first++;
    for (let i = first; i < others.length && lagOf(i) < lagMs; i++) counts[Math.floor((lagOf(i) + lagMs) * numBins / (2 * lagMs))]++;
  }
  return counts;
}

function drawCrossCorrelogram(parent, run, unit, partner, compared) {
  if (!partner) return absent(parent, "Cross-correlogram", "Choose a unit to compare it with.");
  const counts = compared?.cross ?? correlogram(unpack(unit.train), unpack(partner.train), run.lagMs, unit.auto.length);
  const isWhole = compared || run.wholeSince <= run.span[0];
  const since = isWhole ? "" : `, from ${run.wholeSince.toFixed(0)} s on`;
  drawCorrelogram(parent, run, `Unit ${partner.unit_id} around unit ${unit.unit_id}${since}`, counts, RIVAL);
}

function drawAmplitudes(parent, run, unit, partner, legend) {
  const sizes = unpack(unit.amplitudes);
  const theirs = partner ? unpack(partner.amplitudes) : [];
  const y = { range: [0, 1.1 * largest([...sizes, ...theirs])], label: "noise levels" };
  const plot = new Plot(parent, { title: "Amplitude", legend, x: timeAxis(run), y });
  if (partner) plot.dots(unpack(partner.times), theirs, RIVAL + "50", 1.5);
  plot.dots(unpack(unit.times), sizes, OWN + "a0");
}

function drawSignal(parent, run, unit, partner, legend) {
  const title = `Filtered signal (${run.scale})`;
  const reason = run.hasSignal ? "It has no spike in the signal that is at hand." : "The recording is not at hand.";
  if (!unit.signal) return absent(parent, title, reason, "wide");
  const { start, channels, marks, pitch, isCut } = unit.signal;
  const rows = unpack(unit.signal.samples);
  const times = rows[0].map((_, i) => i * run.sampleMs);
  const end = times.at(-1);
  const range = [-rows.length * pitch, pitch];
  const plot = new Plot(parent, {
    title,
    legend: [...legend, [GREY, "other units"], ...isCut ? [["white", "larger spikes are cut off"]] : []],
    className: "wide",
    x: { range: [0, 1.14 * end], ticks: ticksOf([0, end], 8), label: `time after ${start.toFixed(3)} s (ms)` },
    y: { range, label: "channel", ticks: channels.map((channel, row) => [-row * pitch, run.names[channel]]) },
  });
  const colourOf = id => id === unit.unit_id ? OWN + "55" : id === partner?.unit_id ? RIVAL + "55" : GREY + "38";
  for (const [time, id] of marks) plot.box(Math.min(time - 0.5, end - 0.2), Math.min(time + 0.8, end), ...range, colourOf(id));
  rows.forEach((row, i) => plot.line(times, row.map(value => value - i * pitch), INK, 0.8));
  const bar = roundDown(pitch);
  plot.line([1.015 * end, 1.015 * end], [0, -bar], INK, 1.5);
  plot.text(run.scale === "µV" ? `${bar} µV` : String(bar), plot.x(1.025 * end), plot.y(-bar / 2));
  plot.explains(left => {
    const under = marks.filter(([time]) => plot.x(time - 0.5) <= left && left <= plot.x(time + 0.8));
    return under.map(([, id]) => `unit ${id}`).join(", ");
  });
}
