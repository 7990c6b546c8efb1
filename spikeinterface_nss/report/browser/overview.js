// The charts of all units.

const MOST_OVERLAID = 10;  // units whose amplitudes share a chart, each in a colour of its own
const shadesOf = units => Object.entries(SHADES).filter(([name]) => units.some(u => u.quality === name)).map(([name, colour]) => [colour, name]);
const timeAxis = run => ({ range: run.span, label: "time (s)" });

function drawHeader(run) {
  const [start, stop] = run.span, [gaps, gapSeconds] = run.gaps, { share, events, over } = run.unexplained;
  const omitted = run.omissions.reduce((count, [, items]) => count + items.length, 0);
  const counts = shadesOf(run.units).flatMap(([, name]) => [badge(name, `${run.units.filter(u => u.quality === name).length} ${name}`), " "]);
  const duration = `${start ? "the last " : ""}${(stop - start).toFixed(1)} s`;
  const channels = run.hasModel ? ` of ${run.names.length} channels` : "";
  const sentences = [
    `${run.units.length} units and ${run.spikes} spikes in ${duration}${channels}.`,
    gaps && `${gaps} stretches were left out, ${gapSeconds.toFixed(2)} s over all groups.`,
    share != null && `Of ${events} sampled events over ${over} noise levels, ${(100 * share).toFixed(1)}% are in no unit.`,
  ];
  const warnings = run.isLive ? [] : run.warnings;  // the banner has a live run's
  if (!run.isLive) document.title = `NSS: ${run.title}`;
  find("#header").replaceChildren(
    element("h1", {}, run.title, element("span", { className: "quiet" }, ` spikeinterface-nss ${run.version}${run.preset ? `, preset ${run.preset}` : ""}`)),
    element("p", {}, ...counts, sentences.filter(Boolean).join(" "), " ", omitted ? element("a", { id: "to-left-out", href: "#left-out" }, `Left out: ${omitted}.`) : null),
    ...warnings.map(message => element("p", { className: "warning" }, message)),
  );
}

/** On the probe; or, for wires, at each unit's peak channel within its group. */
function drawMap(run, listed, chosen) {
  if (!run.hasModel) return find("#map").replaceChildren();
  const units = listed.filter(unit => unit.peak_channel != null);
  const parent = find("#map"), legend = [...shadesOf(run.units), [OWN, "chosen"], [FAINT, "contact"]];
  const contacts = run.positions ?? [], widest = Math.max(...run.groups.map(([, channels]) => channels.length));
  let axes, places;
  if (run.positions) {
    const axis = (i, label) => ({ range: padded(extent(contacts.map(place => place[i])), 10), label });
    [axes, places] = [{ title: "Probe", x: axis(0, "x (µm)"), y: axis(1, "y (µm)") }, units.map(unit => unit.place)];
  } else {
    run.groups.forEach(([, channels], row) => channels.forEach((channel, i) => contacts[channel] = [i, row]));
    const x = { range: [-0.5, widest - 0.5], label: "peak channel within its group", whole: 1 };
    const y = { range: [-0.6, run.groups.length - 0.4], label: "group", ticks: namedTicks(run.groups.map(([label]) => label), 16) };
    axes = { title: "By group", x, y };
    places = units.map(unit => {
      const peers = run.units.filter(other => other.peak_channel === unit.peak_channel), [i, row] = contacts[unit.peak_channel];
      return [i + (peers.indexOf(unit) - (peers.length - 1) / 2) * Math.min(0.2, 0.8 / peers.length), row];
    });
  }
  parent.replaceChildren();
  const plot = new Plot(parent, { ...axes, legend, height: run.positions ? 320 : Math.min(320, 70 + 24 * run.groups.length) });
  const size = run.positions ? Math.max(2, Math.min(9, 500 / contacts.length)) : Math.min(14, 240 / run.groups.length);
  plot.dots(contacts.map(p => p[0]), contacts.map(p => p[1]), FAINT, run.positions ? 9 : 0.9 * (plot.x(1) - plot.x(0)), size);
  units.forEach((unit, i) => plot.disc(...places[i], run.units.length > 200 ? 1.8 : 3.2, SHADES[unit.quality] ?? GREY));
  if (units.includes(chosen)) plot.disc(...places[units.indexOf(chosen)], 6.5, OWN, true);
  plot.chooses(places.map((place, i) => [...place, units[i].unit_id]));
}

/** By group, and then along the probe. */
function alongProbe(run) {
  const rows = new Map(run.groups.flatMap(([, channels], row) => channels.map(channel => [channel, row])));
  const depth = unit => unit.place?.[1] ?? unit.peak_channel;
  const row = unit => rows.get(unit.peak_channel) ?? run.groups.length;
  return [...run.units].sort((a, b) => row(a) - row(b) || depth(a) - depth(b));
}

function drawOverview(run) {
  const charts = element("div", { className: "charts" }), section = find("#overview");
  section.replaceChildren(element("h2", {}, "Over time"), charts);
  for (const shank of run.drift) drawDrift(charts, run, shank);
  if (run.units.length) drawPresence(charts, run);
  for (const [label, channels] of run.drift.length || run.positions ? [] : run.groups.slice(0, 32)) {
    const units = run.units.filter(unit => channels.includes(unit.peak_channel)).sort((a, b) => b.snr - a.snr);
    if (units.length) drawOverlaid(charts, run, label, units.slice(0, MOST_OVERLAID));
  }
}

function drawPresence(parent, run) {
  const units = alongProbe(run), height = Math.min(50 + 14 * units.length, Math.max(330, Math.min(800, 40 + units.length)));
  const y = { range: [-0.5, units.length - 0.5], label: "unit", ticks: namedTicks(units.map(u => u.unit_id), (height - 40) / 14) };
  const legend = [...shadesOf(units), ["white", "Full colour is a unit's usual rate, and white is silence. Units are in the order of the map."]];
  const plot = new Plot(parent, { title: "Presence", legend, className: "whole", height, x: timeAxis(run), y });
  const colours = units.map(unit => [1, 3, 5].map(at => parseInt((SHADES[unit.quality] ?? GREY).slice(at, at + 2), 16)));
  plot.image(units.map(unit => unpack(unit.rates)), (share, row) => [...colours[row], 255 * share]);
  plot.chooses(units.map((unit, row) => [null, row, unit.unit_id]));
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

function drawOverlaid(parent, run, label, units) {
  const sizes = units.map(unit => unpack(unit.amplitudes)), isAlone = run.groups.length === 1;
  const plot = new Plot(parent, {
    title: isAlone ? "Amplitudes" : `Amplitudes in group ${label}`, className: isAlone ? "whole" : "wide",
    legend: units.map((unit, i) => [PALETTE[i], `unit ${unit.unit_id}`]),
    x: timeAxis(run), y: { range: [0, 1.05 * largest(sizes.flat())], label: "noise levels" },
  });
  units.forEach((unit, i) => plot.dots(unpack(unit.times), sizes[i], PALETTE[i], 1.5));
}

function drawOmissions(run) {
  const section = find("#left-out"), opened = new Map([...section.querySelectorAll("details")].map(d => [d.dataset.reason, d.open]));
  section.replaceChildren();
  if (!run.omissions.length) return;
  const note = 'Waveforms that the model holds and the sorting does not, each on up to four channels. min_quality="noise" returns their spikes too.';
  section.append(element("h2", {}, "Left out"), element("p", { className: "quiet" }, note));
  for (const [reason, items] of run.omissions) {
    const count = element("span", { className: "quiet" }, ` ${items.length}, up to SNR ${decimals(items[0].snr, 1)}`);
    const cards = element("div", { id: `cards of ${reason}`, className: "cards scrolls" });
    const open = opened.get(reason) ?? items[0].snr >= run.unexplained.over;
    const details = section.appendChild(element("details", { open }, element("summary", { id: `summary of ${reason}` }, reason, count), cards));
    details.dataset.reason = reason;
    (details.ontoggle = () => details.open && !cards.firstChild && items.forEach(item => drawOmission(cards, run, item)))();
  }
}

function drawOmission(parent, run, item) {
  const rows = unpack(item.shape), most = 1.05 * largest(rows.flat());
  const name = `${item.unit_id == null ? "Channel" : `Unit ${item.unit_id}, channel`} ${run.names[item.peak_channel]}`;
  const title = `${name}: SNR ${decimals(item.snr, 1)}, ${item.spikes} spikes`;
  const plot = new Plot(parent, { title, height: 60, x: { range: [0, rows.length] }, y: { range: [-most, most] } });
  rows.forEach((row, r) => plot.line(row.map((_, i) => r + 0.9 * i / row.length), row, INK));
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
