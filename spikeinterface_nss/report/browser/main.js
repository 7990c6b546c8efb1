// What is chosen and listed, and when it is drawn again.

const RESIZE_MS = 150;

let run = JSON.parse(find("#contents").textContent);
let choice = choiceInAddress();
let filter = null;
let listed = [];  // the units that pass the filter, in the table's order

const unitNamed = (units, id) => units.find(unit => String(unit.unit_id) === id);
const chosenUnit = () => unitNamed(listed, choice.unit);

/** The table takes the focus, so that the arrow keys go on from this unit. */
function choose(id) {
  showUnit(id);
  writeAddress(choice, true);
  find("#table").focus({ preventScroll: true });
}

function showUnit(id) {
  if (choice.unit !== String(id)) choice = { ...choice, unit: String(id), partner: null };
  keepingPlace(drawChosen);
  revealRow();
}

function choosePartner(id) {
  choice.partner = id === String(chosenUnit().rival) ? null : id;
  writeAddress(choice, true);
  keepingPlace(drawChosen);
}

function setFilter(text, quality, isStep = false) {
  choice = { ...choice, filter: text, quality };
  writeAddress(choice, isStep);
  keepingPlace(drawListed);
}

function clearFilter() {
  setFilter("", "", true);
  fillFilterFields();
  revealRow();
}

function fillFilterFields() {
  find("#words").value = choice.filter;
  find("#quality").value = choice.quality;
}

function followAddress() {
  choice = choiceInAddress();
  fillFilterFields();
  keepingPlace(drawListed);
  revealRow();
}

function stepThroughTable(event) {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  const next = chosenUnit() ? listed[listed.indexOf(chosenUnit()) + step] : listed[0];
  if (next) showUnit(next.unit_id);
  if (!event.repeat) writeAddress(choice);  // browsers refuse as many addresses as a held key would make
}

function revealRow() {
  const row = find("#units [aria-selected=true]");
  if (!row) return;
  const box = find("#table");
  const least = row.offsetTop + row.offsetHeight + 4 - box.clientHeight;
  const most = row.offsetTop - find("#units thead").offsetHeight - 4;
  box.scrollTop = Math.min(most, Math.max(box.scrollTop, least));
}

function drawChosen() {
  if (!run) return;
  const unit = chosenUnit();
  for (const row of find("#units tbody").rows) row.ariaSelected = row.id === `row-${unit?.unit_id}`;
  drawMap(run, listed, unit);
  drawUnit(run, unit, choice);
  markPresence(unit);
}

/** All that the filter applies to. */
function drawListed() {
  if (!run) return;
  const columns = columnsOf(run);
  filter = filterOf(choice.filter, choice.quality, columns, run.units);
  listed = inOrder(run.units.filter(filter.passes), columns);
  if (choice.unit == null && listed.length) {
    choice.unit = String((listed.find(unit => unit.quality === "good") ?? listed[0]).unit_id);
    writeAddress(choice);
  }
  drawTable(run, columns, listed, filter.complaints);
  drawPresence(run, listed);
  drawChosen();
  drawGroupAmplitudes(run, listed);
  drawOmissions(run, filter.passes);
}

function drawAll() {
  if (!run) return;
  for (const draw of [drawHeader, drawListed, drawDriftMaps, drawAgreement, drawNetwork]) draw(run);
}

const takeFilterFields = () => setFilter(find("#words").value, find("#quality").value);
find("#words").oninput = takeFilterFields;
find("#quality").onchange = takeFilterFields;
find("#partner").onchange = event => choosePartner(event.target.value);
find("#network").ontoggle = () => run && drawNetwork(run);
find("#table").onkeydown = stepThroughTable;
find("#table").onkeyup = () => writeAddress(choice);
addEventListener("hashchange", followAddress);
let resizing;
addEventListener("resize", () => {
  clearTimeout(resizing);
  resizing = setTimeout(() => renew(drawAll), RESIZE_MS);
});

fillFilterFields();
if (run) {
  drawAll();
  revealRow();
} else {
  followRun();
}
