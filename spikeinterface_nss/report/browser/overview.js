// The charts of all units.

const MOST_OVERLAID = 10;  // units whose amplitudes share a chart, each in a colour of its own
const MOST_GROUPS = 32;  // that get such charts
const ROW_PX = 11;  // of a row of Presence that has room for its unit's id
const MOST_NAMED_ROWS = 150;  // more rows than this share their height
const LEAST_OPACITY = 0.2;  // of a low rate, so that only a silence is white

const qualitiesOf = units => Object.keys(SHADES).filter(name => units.some(unit => unit.quality === name));
const shadesOf = units => qualitiesOf(units).map(name => [SHADES[name], name]);
const timeAxis = run => ({ range: run.span, label: "time (s)" });

/** The address stays, since it holds the choice. */
function goToOmissions(event) {
  event.preventDefault();
  find("#left-out").scrollIntoView();
}

function summaryOf(run) {
  const [start, stop] = run.span;
  const [gaps, gapSeconds] = run.gaps;
  const { share, events, over } = run.unexplained;
  const duration = `${start ? "the last " : ""}${(stop - start).toFixed(1)} s`;
  const channels = run.hasModel ? ` of ${run.names.length} channels` : "";
  const sentences = [
    `${run.units.length} units and ${run.spikes} spikes in ${duration}${channels}.`,
    gaps && `${gaps} stretches were left out, ${gapSeconds.toFixed(2)} s over all groups.`,
    share != null && `Of ${events} sampled events over ${over} noise levels, ${(100 * share).toFixed(1)}% are in no unit.`,
  ];
  return sentences.filter(Boolean).join(" ");
}

function drawHeader(run) {
  const preset = run.preset ? `, preset ${run.preset}` : "";
  const version = element("span", { className: "quiet" }, ` spikeinterface-nss ${run.version}${preset}`);
  const countOf = name => run.units.filter(unit => unit.quality === name).length;
  const counts = qualitiesOf(run.units).flatMap(name => [badge(name, `${countOf(name)} ${name}`), " "]);
  const omitted = countOmitted(run.omissions);
  const omittedLink = element("a", { id: "to-left-out", href: "#left-out", onclick: goToOmissions }, `Left out: ${omitted}.`);
  const warnings = run.isLive ? [] : run.warnings;  // the banner has a live run's
  if (!run.isLive) document.title = `NSS: ${run.title}`;
  find("#header").replaceChildren(
    element("h1", {}, run.title, version),
    element("p", {}, ...counts, summaryOf(run), " ", omitted ? omittedLink : null),
    ...warnings.map(message => element("p", { className: "warning" }, message)),
  );
}

/** Frames the chosen unit's row. Each drawing of the chart replaces it. */
let markPresence = () => {};

function drawPresence(run, listed) {
  const parent = find("#presence");
  parent.replaceChildren();
  if (!listed.length) return;
  const units = alongProbe(run, listed);
  const rowsPx = ROW_PX * Math.max(3, Math.min(units.length, MOST_NAMED_ROWS));
  const note = "Full colour is a unit's usual rate, and white is silence. Units are in the order of the map. ";
  const plot = new Plot(parent, {
    title: "Presence",
    legend: [...shadesOf(units), [OWN, "chosen"], ["white", note + shownOf(units.length, run.units.length)]],
    height: rowsPx + 38,
    x: timeAxis(run),
    y: { range: [-0.5, units.length - 0.5], label: "unit", ticks: namedTicks(units.map(unit => unit.unit_id), MOST_NAMED_ROWS) },
  });
  const colours = units.map(unit => SHADES[unit.quality] ?? GREY);
  const mixtures = colours.map(colour => [1, 3, 5].map(at => parseInt(colour.slice(at, at + 2), 16)));
  plot.image(units.map(unit => unpack(unit.rates)), (share, row) => [...mixtures[row], 255 * Math.max(share, LEAST_OPACITY)]);
  units.forEach((unit, row) => {
    for (const [start, stop] of unpack(unit.silences)) plot.box(start, stop, row - 0.5, row + 0.5, "white");
    if (units.length <= MOST_NAMED_ROWS) plot.line(run.span, [row + 0.5, row + 0.5], "white");
  });
  plot.chooses(units.map((unit, row) => [null, row, unit.unit_id]));

  const frame = parent.appendChild(element("div", { id: "chosen-row" }));
  markPresence = chosen => {
    const row = units.indexOf(chosen);
    frame.hidden = row < 0;
    frame.style.top = `${plot.canvas.offsetTop + plot.y(row + 0.5)}px`;
    frame.style.height = `${plot.y(0) - plot.y(1)}px`;
  };
}

/** For wires, which have no drift map. A group with many units gets several charts. */
function drawGroupAmplitudes(run, listed) {
  const parent = find("#amplitudes");
  parent.replaceChildren();
  if (run.drift.length || run.positions) return;
  const bySize = [...listed].sort((a, b) => b.snr - a.snr);
  const unitsOn = channels => bySize.filter(unit => channels.includes(unit.peak_channel));
  const groups = run.groups.map(([label, channels]) => [label, unitsOn(channels)]).filter(([, units]) => units.length);
  for (const [label, units] of groups.slice(0, MOST_GROUPS)) {
    const name = run.groups.length > 1 ? `Amplitudes in group ${label}` : "Amplitudes";
    const numCharts = Math.ceil(units.length / MOST_OVERLAID);
    for (let chart = 0; chart < numCharts; chart++) {
      const title = numCharts > 1 ? `${name}, ${chart + 1} of ${numCharts}` : name;
      drawOverlaid(parent, run, title, units.filter((_, i) => i % numCharts === chart));  // of unlike sizes
    }
  }
  const rest = groups.length - MOST_GROUPS;
  if (rest > 0) absent(parent, "Amplitudes", `Filter by group to see ${counted(rest, "further group")}.`, "whole");
}

function drawDriftMaps(run) {
  const parent = find("#drift");
  parent.replaceChildren();
  for (const shank of run.drift) drawDrift(parent, run, shank);
}

function drawDrift(parent, run, shank) {
  const [low, high] = shank.extent, range = [low - 50, high + 50], sizes = unpack(shank.sizes);
  const jumps = run.events.filter(([, kind]) => kind === "jump");
  const legend = [
    ...sizes.length ? [["#bbb", `events of ${run.unexplained.over} noise levels`], ["black", "25 or more"]] : [],
    ...shank.paths.length ? [[RIVAL, "estimated motion"]] : [], ...jumps.length ? [[OWN, "jump"]] : [],
  ];
  const title = run.drift.length > 1 ? `Drift map of group ${shank.label}` : "Drift map";
  const height = Math.max(260, Math.min(900, (high - low) / 1.5));
  const plot = new Plot(parent, { title, legend, className: "whole", height, x: timeAxis(run), y: { range, label: "depth (µm)" } });
  const greys = Array.from({ length: 16 }, (_, i) => `hsl(0 0% ${73 * (1 - i / 15)}%)`), least = Math.log(run.unexplained.over);
  const shade = i => greys[Math.max(0, Math.min(15, Math.round(15 * (sizes[i] - least) / (Math.log(25) - least))))];
  plot.dots(unpack(shank.times), unpack(shank.depths), shade, 1.5);
  for (const path of shank.paths) plot.line(...unpack(path), RIVAL, 1.3);
  for (const [time] of jumps) plot.line([time, time], range, OWN);
}

function drawOverlaid(parent, run, title, units) {
  const sizes = units.map(unit => unpack(unit.amplitudes));
  const plot = new Plot(parent, {
    title,
    legend: units.map((unit, i) => [PALETTE[i], `unit ${unit.unit_id}`]),
    className: run.groups.length > 1 ? "wide" : "whole",
    x: timeAxis(run),
    y: { range: [0, 1.05 * largest(sizes.flat())], label: "noise levels" },
  });
  units.forEach((unit, i) => plot.dots(unpack(unit.times), sizes[i], PALETTE[i], 1.5));
}

function drawNetwork(run) {
  const parent = find("#network .charts"), kinds = ["birth", "split", "merge", "retirement"];
  parent.replaceChildren();
  if (!find("#network").open) return;
  const events = run.events.filter(([, kind]) => kinds.includes(kind));
  new Plot(parent, {
    title: "When units began and ended", legend: kinds.map((kind, i) => [PALETTE[i], kind]), className: "wide",
    x: { ...timeAxis(run), range: padded(run.span, 0) }, y: { range: padded(extent(events.map(e => e[2])), 1), label: "unit", whole: 1 },
  }).dots(events.map(e => e[0]), events.map(e => e[2]), i => PALETTE[kinds.indexOf(events[i][1])], 4);
  const costs = new Plot(parent, {
    title: "What naming a waveform costs", className: "wide", x: { range: [0, run.costs.length], label: "network spikes", whole: 1 },
    y: { range: [0, 1.05 * largest(run.costs)], label: "waveforms", whole: 1 },
  });
  run.costs.forEach((count, i) => costs.box(i, i + 1, 0, count, GREY));
  run.networks.forEach(({ layers, units }, index) => layers.map(unpack).forEach((atoms, layer) => {
    if (!atoms.length) return;
    const ticks = namedTicks(atoms.map((_, i) => !layer ? i : units[i] < 0 ? "none" : units[i]), 10);
    new Plot(parent, {
      title: `Network ${index}: layer ${layer + 1}'s atoms`, legend: [[OWN, "negative"], [RIVAL, "positive"]], className: "wide",
      x: { range: [0, atoms[0].length], label: "input, channel after channel" },
      y: { range: [-0.5, atoms.length - 0.5], label: layer ? "unit" : "neuron", ticks },
    }).image(atoms, value => [...value < 0 ? [11, 92, 173] : [217, 72, 15], 255 * Math.abs(value)]);
  }));
}
