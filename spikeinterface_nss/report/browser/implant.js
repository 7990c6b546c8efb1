// The table of neurons by recordings, the charts beside it, and which neuron is chosen. A recording is called a day.

const SURE = 0.9;
const RESIZE_MS = 150;
const LABEL_LETTERS = 10;
const AXIS_LETTERS = 48;
const KINDS = { first: "first seen", sure: `linked at ${SURE} or more`, doubtful: `under ${SURE}`, user: "set by you" };
const LISTS = {
  "all neurons": () => true,
  "in several recordings": neuron => neuron.count > 1,
  "in every recording": neuron => neuron.count === implant.days.length,
  "with a doubtful link": neuron => neuron.units.some(unit => unit && kindOf(unit) === "doubtful"),
};

const implant = JSON.parse(find("#contents").textContent);
const neurons = neuronsOf(implant.days);
let listed = neurons;

/** By rising id. Each has its unit on each day, or null. */
function neuronsOf(days) {
  const byId = new Map();
  days.forEach((day, index) => {
    for (const unit of day.units.filter(unit => unit.neuron >= 0)) {
      if (!byId.has(unit.neuron)) byId.set(unit.neuron, { id: unit.neuron, group: unit.group, count: 0, units: days.map(() => null) });
      byId.get(unit.neuron).units[index] = unit;
      byId.get(unit.neuron).count++;
    }
  });
  return [...byId.values()].sort((a, b) => a.id - b.id);
}

/** The days' names. If they are longer than so many letters, the words with which they all begin or end are left off. */
function labelsOf(days, letters) {
  const names = days.map(day => day.name);
  if (names.length < 2 || names.every(name => name.length <= letters)) return names;
  const words = names.map(name => name.split(/(?<=[-_ ./])|(?=[-_ ./])/));
  const isShared = index => words.every(own => own.length > 1 && own.at(index) === words[0].at(index));
  const before = isShared(0) ? "…" : "";
  while (isShared(0)) words.forEach(own => own.shift());
  const after = isShared(-1) ? "…" : "";
  while (isShared(-1)) words.forEach(own => own.pop());
  return words.map(own => before + own.join("") + after);
}

function kindOf(unit) {
  if (unit.by === "user") return "user";
  if (unit.probability == null) return "first";
  return unit.probability >= SURE ? "sure" : "doubtful";
}

/** Rounded down, so that no link looks surer than it is. */
const probabilityOf = unit => (Math.floor(100 * unit.probability + 1e-6) / 100).toFixed(2);

function describeLink(unit) {
  return { user: "Set by you.", first: "First seen." }[kindOf(unit)] ?? `Linked at ${probabilityOf(unit)}.`;
}

const idInAddress = () => /^#neuron-(\d+)$/.exec(location.hash)?.[1];
const chosenNeuron = () => idInAddress() == null ? listed[0] : neurons.find(neuron => String(neuron.id) === idInAddress());

function drawHeader() {
  const units = implant.days.flatMap(day => day.units);
  const countOf = kind => units.filter(unit => unit.neuron >= 0 && kindOf(unit) === kind).length;
  const leftOut = implant.days.flatMap(day => day.units.filter(unit => unit.neuron < 0).map(unit => `${unit.id} of ${day.name}`));
  document.title = `${implant.title} – NSS`;
  find("#header").append(
    element("h1", {}, `${implant.title} `, element("span", { className: "quiet" }, `nss ${implant.version}`)),
    element("p", {}, `${counted(neurons.length, "neuron")} in ${counted(implant.days.length, "recording")}. `
      + `${counted(countOf("sure") + countOf("doubtful"), "link")}, ${countOf("doubtful")} of them under ${SURE}.`),
    element("p", { className: "quiet" }, leftOut.length ? `You have left out these units: ${leftOut.join(", ")}.` : ""),
    ...implant.warnings.map(warning => element("p", { className: "warning" }, warning)),
  );
  find("#which").append(...Object.keys(LISTS).map(name => element("option", {}, name)));
  find("#key").append("A cell has the unit's id: ", ...Object.entries(KINDS).map(([className, text]) => element("span", { className }, text)));
  const headings = labelsOf(implant.days, LABEL_LETTERS).map((label, index) => element("th", { title: implant.days[index].name }, label));
  find("#neurons thead").append(element("tr", {}, element("th", {}, "neuron"), element("th", {}, "group"), ...headings));
}

function cellOf(unit) {
  if (!unit) return element("td", {});
  const className = kindOf(unit);
  const doubt = className === "doubtful" ? element("small", {}, ` (${probabilityOf(unit)})`) : null;
  return element("td", { className, title: describeLink(unit) }, String(unit.id), doubt);
}

function drawTable() {
  listed = neurons.filter(LISTS[find("#which").value]);
  const rowOf = neuron => element(
    "tr",
    { id: `row-${neuron.id}`, onclick: () => location.hash = `neuron-${neuron.id}` },
    element("th", {}, String(neuron.id)),
    element("td", {}, neuron.group),
    ...neuron.units.map(cellOf),
  );
  find("#neurons tbody").replaceChildren(...listed.map(rowOf));
  find("#shown").textContent = shownOf(listed.length, neurons.length);
}

/** The ends of as many names as fit. */
function ticksOfDays(days) {
  const names = labelsOf(days, LABEL_LETTERS).map(label => label.slice(-LABEL_LETTERS));
  return namedTicks(names, Math.floor(AXIS_LETTERS / (2 + largest(names.map(name => name.length)))));
}

function drawTrends() {
  const { days } = implant;
  const parent = find("#trends");
  const x = { range: [-0.5, days.length - 0.5], label: "recording", ticks: ticksOfDays(days) };
  const explained = (plot, describe) => plot.explains(left => {
    const index = Math.floor((left - plot.left) / (plot.right - plot.left) * days.length);
    return days[index] ? `${days[index].name}: ${describe(days[index])}` : "";
  });
  parent.replaceChildren();

  const known = days.map((day, index) => [index, day.shift]).filter(([, shift]) => shift != null);
  const title = "Shift since the first recording";
  if (known.length > 1) {
    const shifts = known.map(([, shift]) => shift);
    const plot = new Plot(parent, { title, x, y: { range: padded(extent(shifts), 5), label: "µm" } });
    plot.line(known.map(([index]) => index), shifts, OWN, 1.5);
    for (const [index, shift] of known) plot.disc(index, shift, 3.5, OWN);
    explained(plot, day => day.shift == null ? "not known" : `${decimals(day.shift, 1)} µm`);
  } else {
    absent(parent, title, "It is known only on a probe, between recordings that share neurons.");
  }

  const numFound = day => day.units.filter(unit => unit.neuron >= 0).length;
  const numKnown = day => day.units.filter(unit => unit.neuron >= 0 && unit.probability != null).length;
  const y = { range: [0, 1.05 * largest(days.map(numFound))], label: "neurons", whole: 1 };
  const plot = new Plot(parent, { title: "Neurons", legend: [[OWN, "seen before"], [GREY, "first seen"]], x, y });
  days.forEach((day, index) => {
    plot.box(index - 0.35, index + 0.35, 0, numFound(day), GREY);
    plot.box(index - 0.35, index + 0.35, 0, numKnown(day), OWN);
  });
  explained(plot, day => `${numKnown(day)} of ${numFound(day)} seen before`);
}

function drawChosen() {
  const neuron = chosenNeuron();
  const heading = find("#neuron h2");
  find("#neurons [aria-selected=true]")?.removeAttribute("aria-selected");
  if (neuron) {
    const about = `in ${neuron.count} of ${counted(implant.days.length, "recording")}. `
      + "It is blue, and the other unit of each recording that is most like it is orange.";
    heading.replaceChildren(`Neuron ${neuron.id} `, element("span", { className: "quiet" }, about));
    revealRow(find(`#row-${neuron.id}`));
  } else {
    heading.replaceChildren(idInAddress() == null ? "" : `There is no neuron ${idInAddress()}.`);
  }
  const { scrollX, scrollY } = window;  // the page is shorter while the charts are away
  drawNeuron(neuron);
  scrollTo(scrollX, scrollY);
}

/** The table scrolls, and the page does not. */
function revealRow(row) {
  if (!row) return;
  row.ariaSelected = "true";
  const box = find("#table");
  const least = row.offsetTop + row.offsetHeight - box.clientHeight;
  const most = row.offsetTop - find("#neurons thead").offsetHeight;
  box.scrollTop = Math.min(Math.max(box.scrollTop, least), most);
}

function stepThroughTable(event) {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  const next = listed[listed.indexOf(chosenNeuron()) + step];
  if (next) location.replace(`#neuron-${next.id}`);
}

function drawCharts() {
  drawTrends();
  drawChosen();
}

drawHeader();
drawTable();
drawCharts();
find("#which").onchange = () => {
  drawTable();
  drawChosen();
};
find("#table").onkeydown = stepThroughTable;
addEventListener("hashchange", drawChosen);
let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(drawCharts, RESIZE_MS);
});
