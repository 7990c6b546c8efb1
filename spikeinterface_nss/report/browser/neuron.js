// The chosen neuron in each recording, beside the unit of that recording which is most like it.

const DRAWN_CHANNELS = 8;
const HEADING_LETTERS = 18;
const WAVEFORMS_PX = 190;
const CORRELOGRAM_PX = 92;

const neuronLink = id => element("a", { href: `#neuron-${id}` }, `neuron ${id}`);
const heightOf = unit => largest(unpack(unit.template).flat());

function drawNeuron(neuron) {
  const parent = find("#neuron .days");
  parent.replaceChildren();
  if (!neuron) return;
  const cards = implant.days.map(() => parent.appendChild(element("div", {})));  // all first, which fixes their width
  const labels = labelsOf(implant.days, HEADING_LETTERS);
  implant.days.forEach((day, index) => {
    const unit = neuron.units[index];
    cards[index].append(element("h3", { className: unit ? kindOf(unit) : "missing", title: day.name }, labels[index]));
    if (!unit) return cards[index].append(element("p", { className: "missing" }, "Not found."));
    const comparable = neuron.units.filter((own, other) => own && implant.days[other].scale === day.scale);
    drawDay(cards[index], day, unit, largest(comparable.map(heightOf)));
  });
}

/** ``height`` is the neuron's largest, so that all days have one scale. */
function drawDay(card, day, unit, height) {
  const stranger = day.units.find(other => other.id === unit.stranger);
  const name = `unit ${unit.id}`;
  const own = day.report ? element("a", { href: `${day.report}#unit-${unit.id}` }, name) : name;
  const quality = element("span", { className: Object.hasOwn(SHADES, unit.quality) ? unit.quality : "" }, unit.quality);
  card.append(
    element("p", {}, own, " ", quality, ` ${decimals(unit.rate, 1)} Hz`),
    element("p", {}, describeLink(unit)),
    element("p", {}, ...describeStranger(stranger)),
  );
  drawTemplates(card, day, unit, stranger, height);
  drawCorrelogram(card, implant, "Autocorrelogram", unit.auto, OWN, CORRELOGRAM_PX);
  if (stranger) drawCorrelogram(card, implant, "The stranger's", stranger.auto, RIVAL, CORRELOGRAM_PX);
}

function describeStranger(stranger) {
  if (!stranger) return ["No stranger is in its group."];
  const word = element("b", { style: `color: ${RIVAL}` }, "Stranger");
  return [word, ` unit ${stranger.id}`, ...stranger.neuron < 0 ? [] : [", ", neuronLink(stranger.neuron)]];
}

function drawTemplates(card, day, unit, stranger, height) {
  const title = "Waveforms";
  if (!unit.channels.length) return absent(card, title, "Its model no longer holds it.");
  const channels = unit.channels.slice(0, DRAWN_CHANNELS);
  const cells = cellsOf(day, channels);
  const [left, right] = extent(cells.map(([column]) => column));
  const [low, high] = extent(cells.map(([, row]) => row));
  const template = unpack(unit.template);
  const theirs = stranger ? unpack(stranger.template) : [];
  const pitch = 1.3 * height || 1;
  const bottom = (low - 1.2) * pitch;
  const plot = new Plot(card, {
    title,
    height: WAVEFORMS_PX,
    x: { range: [left - 0.05, right + 1] },
    y: { range: [bottom, (high + 0.7) * pitch] },
  });
  const length = template[0].length;
  channels.forEach((channel, row) => {
    const [x, y] = cells[row];
    const xs = template[row].map((_, i) => x + 0.9 * i / length);
    const raised = values => values.map(value => value + y * pitch);
    const other = theirs[stranger?.channels.indexOf(channel)];
    if (other) plot.line(xs, raised(other), RIVAL, 1.2);
    plot.line(xs, raised(template[row]), OWN, 1.8);
    plot.text(String(channel), plot.x(x + 0.9), plot.y(y * pitch) - 8, "right", "#59636e");
  });
  const bar = roundDown(pitch / 2);
  const foot = bottom + 0.04 * pitch;
  plot.line([left, left, left + 0.9 / (length * implant.sampleMs)], [foot + bar, foot, foot], INK, 1.5);
  plot.text(`${bar} ${day.scale}, 1 ms`, plot.x(left) + 5, plot.y(foot) - 8);
}
