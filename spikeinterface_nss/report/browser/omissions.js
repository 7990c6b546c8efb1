// The waveforms that were left out of the sorting.

const OMISSIONS_NOTE = "Waveforms that the model holds and the sorting does not, each on up to four channels. "
  + 'min_quality="noise" returns their spikes too.';
const openedReasons = new Map();  // whether each reason's cards are shown, once the user has said

const countOmitted = reasons => reasons.reduce((count, [, items]) => count + items.length, 0);

function drawOmissions(run, passes) {
  const section = find("#left-out");
  section.replaceChildren();
  if (!run.omissions.length) return;
  const shown = run.omissions.map(([reason, items]) => [reason, items.filter(passes)]).filter(([, items]) => items.length);
  const count = element("span", { className: "quiet" }, shownOf(countOmitted(shown), countOmitted(run.omissions)));
  section.append(element("h2", {}, "Left out ", count), element("p", { className: "quiet" }, OMISSIONS_NOTE));
  for (const [reason, items] of shown) drawReason(section, run, reason, items);
}

function drawReason(parent, run, reason, items) {
  const count = element("span", { className: "quiet" }, ` ${items.length}, up to SNR ${decimals(items[0].snr, 1)}`);
  const summary = element("summary", { id: `summary of ${reason}` }, reason, count);
  const cards = element("div", { id: `cards of ${reason}`, className: "cards scrolls" });
  const open = openedReasons.get(reason) ?? items[0].snr >= run.unexplained.over;
  const details = parent.appendChild(element("details", { open }, summary, cards));
  const drawCards = () => {
    if (details.open && !cards.firstChild) items.forEach(item => drawOmission(cards, run, item));
  };
  summary.onclick = () => void openedReasons.set(reason, !details.open);
  details.ontoggle = drawCards;
  drawCards();
}

function drawOmission(parent, run, item) {
  const rows = unpack(item.shape);
  const most = 1.05 * largest(rows.flat());
  const name = item.unit_id == null ? "Channel" : `Unit ${item.unit_id}, channel`;
  const title = `${name} ${run.names[item.peak_channel]}: SNR ${decimals(item.snr, 1)}`;
  const plot = new Plot(parent, { title, height: 60, x: { range: [0, rows.length] }, y: { range: [-most, most] } });
  rows.forEach((row, r) => plot.line(row.map((_, i) => r + 0.9 * i / row.length), row, INK));

  const note = element("p", { className: "quiet" }, item.spikes ? `Learned from ${counted(item.spikes, "spike")}. ` : null);
  item.partOf.forEach((id, i) => {
    const isReturned = run.units.some(unit => unit.unit_id === id);
    note.append(i ? " and " : "Part of ", isReturned ? unitLink(id) : `unit ${id}`);
  });
  if (item.partOf.length) note.append(".");
  plot.canvas.after(note);
}
