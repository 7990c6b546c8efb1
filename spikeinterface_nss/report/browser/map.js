// The map of the units.

/** Each unit at the centre of its waveform. */
function probeLayout(run, units) {
  const contacts = run.positions;
  const axis = (i, label) => ({ range: padded(extent(contacts.map(place => place[i])), 10), label });
  return {
    chart: { title: "Probe", x: axis(0, "x (µm)"), y: axis(1, "y (µm)"), height: 320 },
    contacts,
    contactHeight: Math.max(2, Math.min(9, 500 / contacts.length)),
    places: units.map(unit => unit.place),
  };
}

/** A row for each group, with each unit at its peak channel. */
function wireLayout(run, units) {
  const contacts = [];
  run.groups.forEach(([, channels], row) => channels.forEach((channel, i) => contacts[channel] = [i, row]));
  const widest = largest(run.groups.map(([, channels]) => channels.length));
  const x = { range: [-0.5, widest - 0.5], label: "peak channel within its group", whole: 1 };
  const y = { range: [-0.6, run.groups.length - 0.4], label: "group", ticks: namedTicks(run.groups.map(([label]) => label), 16) };
  const placeOf = unit => {
    const peers = run.units.filter(other => other.peak_channel === unit.peak_channel);
    const offset = (peers.indexOf(unit) - (peers.length - 1) / 2) * Math.min(0.2, 0.8 / peers.length);
    const [i, row] = contacts[unit.peak_channel];
    return [i + offset, row];
  };
  return {
    chart: { title: "By group", x, y, height: Math.min(320, 70 + 24 * run.groups.length) },
    contacts,
    contactHeight: Math.min(14, 240 / run.groups.length),
    places: units.map(placeOf),
  };
}

function drawMap(run, listed, chosen) {
  const parent = find("#map");
  parent.replaceChildren();
  if (!run.hasModel) return;
  const units = listed.filter(unit => unit.peak_channel != null);
  const { chart, contacts, contactHeight, places } = (run.positions ? probeLayout : wireLayout)(run, units);
  const plot = new Plot(parent, { ...chart, legend: [...shadesOf(run.units), [OWN, "chosen"], [FAINT, "contact"]] });
  const contactWidth = run.positions ? 9 : 0.9 * (plot.x(1) - plot.x(0));
  const radius = run.units.length > 200 ? 1.8 : 3.2;
  plot.dots(contacts.map(([x]) => x), contacts.map(([, y]) => y), FAINT, contactWidth, contactHeight);
  units.forEach((unit, i) => plot.disc(...places[i], radius, SHADES[unit.quality] ?? GREY));
  if (units.includes(chosen)) plot.disc(...places[units.indexOf(chosen)], 6.5, OWN, true);
  plot.chooses(places.map((place, i) => [...place, units[i].unit_id]));
}

/** By group, and then along the probe. */
function alongProbe(run, units) {
  const rows = new Map(run.groups.flatMap(([, channels], row) => channels.map(channel => [channel, row])));
  const row = unit => rows.get(unit.peak_channel) ?? run.groups.length;
  const depth = unit => unit.place?.[run.depthAxis] ?? unit.peak_channel;
  return [...units].sort((a, b) => row(a) - row(b) || depth(a) - depth(b) || a.unit_id - b.unit_id);
}
