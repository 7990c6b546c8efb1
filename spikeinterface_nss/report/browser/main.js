// What is shown, and when it is drawn again. The address holds the chosen unit, so that a link can name one.

let run = JSON.parse(find("#contents").textContent), listed = [], chosenId = null;
const chosenUnit = () => run?.units.find(unit => unit.unit_id === chosenId);

function choose(id) {
  if (!run?.units.some(unit => unit.unit_id === id)) return;
  chosenId = id;
  history.replaceState(null, "", `#unit-${id}`);
  keepingPlace(drawChosen);
  revealRow();
}

function revealRow() {
  const row = find(`#row-${chosenId}`), box = find("#table");
  if (!row) return;
  const [least, most] = [row.offsetTop + row.offsetHeight + 20 - box.clientHeight, row.offsetTop - row.offsetHeight - 4];
  box.scrollTop = Math.min(most, Math.max(box.scrollTop, least));
}

function drawChosen() {
  for (const row of find("#units tbody").rows) row.ariaSelected = row.id === `row-${chosenId}`;
  drawMap(run, listed, chosenUnit());
  drawUnit(run, chosenUnit());
}

function drawChoice() {
  if (!run) return;
  listed = drawTable(run);
  if (!chosenUnit()) chosenId = (listed.find(unit => unit.quality === "good") ?? listed[0])?.unit_id;
  drawChosen();
}

function drawAll() {
  if (!run) return;
  for (const draw of [drawHeader, drawChoice, drawOverview, drawOmissions, drawNetwork]) draw(run);
}

const idInAddress = () => +location.hash.match(/^#unit-(\d+)$/)?.[1];
find("#words").oninput = find("#quality").onchange = drawChoice;
find("#network").ontoggle = () => run && drawNetwork(run);
find("#table").onkeydown = event => {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step) return;
  event.preventDefault();
  choose(listed[listed.indexOf(chosenUnit()) + step]?.unit_id);
};
addEventListener("hashchange", () => choose(idInAddress()));
let resizing;
addEventListener("resize", () => (clearTimeout(resizing), resizing = setTimeout(() => renew(drawAll), 150)));

chosenId = idInAddress();
if (run) {
  drawAll();
  revealRow();
} else {
  followRun();
}
