// The clusters that the spike files already had, each beside the unit that is most like it.

function drawAgreement(run) {
  const section = find("#agreement");
  section.hidden = !run.agreement.length;
  if (section.hidden) return;
  const titles = ["file", "group", "cluster", "spikes", "unit", "of the cluster", "of the unit", "F1"];
  const percent = share => share == null ? "–" : `${(100 * share).toFixed(0)}%`;
  const cellsOf = row => [
    ...[row.file, row.group, row.cluster, row.spikes].map(String),
    row.unit_id == null ? "none" : unitLink(row.unit_id),
    percent(row.recall), percent(row.precision), decimals(row.f1, 2),
  ];
  const line = (tag, cells) => element("tr", {}, ...cells.map(cell => element(tag, {}, cell)));
  const mean = run.agreement.reduce((sum, row) => sum + (row.f1 ?? 0), 0) / run.agreement.length;
  const about = `They have ${counted(run.agreement.length, "cluster")}, which the units match with a mean F1 of ${mean.toFixed(2)}. `
    + "The percentages are the spikes that a cluster and its unit share. People leave doubtful spikes out, so a unit is often the larger.";
  section.replaceChildren(
    element("h2", {}, "The files' own clusters"),
    element("p", { className: "quiet" }, about),
    element("div", { className: "scrolls" }, element("table", {},
      element("thead", {}, line("th", titles)),
      element("tbody", {}, ...run.agreement.map(row => line("td", cellsOf(row)))),
    )),
  );
}
