// The table of a batch.

const batch = JSON.parse(find("#contents").textContent);
const order = { column: null, sign: 1 };

/** ``path`` is relative to the page. A name can hold #, ? or %, and must not be taken for part of an address. */
const linkTo = (path, text) => element("a", { href: `./${path.split("/").map(encodeURIComponent).join("/")}` }, text);
const paragraphs = (texts, className = "") => texts.map(text => element("p", { className }, text));
const numbers = (title, key, digits, hint) => ({ title, hint, value: row => row[key], cell: row => [decimals(row[key], digits)] });

function clock(seconds) {
  if (seconds == null) return "–";
  const whole = Math.round(seconds);
  const padded = count => String(count % 60).padStart(2, "0");
  return `${Math.floor(whole / 3600)}:${padded(Math.floor(whole / 60))}:${padded(whole)}`;
}

const COLUMNS = [
  {
    title: "recording",
    className: "text",
    value: row => row.recording,
    cell: row => [element("span", { title: row.path }, row.report ? linkTo(row.report, row.recording) : row.recording)],
  },
  {
    title: "status",
    className: "text",
    value: row => row.status,
    cell: row => [element("span", { className: row.status }, row.status)],
  },
  { title: "duration", value: row => row.duration_s, cell: row => [clock(row.duration_s)] },
  numbers("channels", "channels", 0),
  numbers("units", "units", 0),
  numbers("good units", "good_units", 0),
  numbers("spikes", "spikes", 0),
  numbers("motion (µm)", "motion_um", 1, "The range of the probe's displacement, where that is largest."),
  {
    title: "signal left out",
    hint: "Gaps, blanked stretches and large artefacts.",
    value: row => row.left_out_share,
    cell: row => [row.left_out_share == null ? "–" : `${decimals(100 * row.left_out_share, 1)}%`],
  },
  { title: "not sorted", className: "prose", value: row => row.left_out.length, cell: row => paragraphs(row.left_out) },
  {
    title: "errors and warnings",
    className: "prose",
    value: row => row.error ? Number.MAX_SAFE_INTEGER : row.warnings.length,
    cell: row => [...paragraphs(row.error ? [row.error] : [], "error"), ...paragraphs(row.warnings)],
  },
  { title: "log", value: row => row.log, cell: row => row.log ? [linkTo(row.log, "log")] : [] },
];

/** Rows without a value come last. */
function inOrder(rows) {
  if (!order.column) return rows;
  const collator = new Intl.Collator("en", { numeric: true });
  const compare = (a, b) => {
    if (a == null || b == null) return (a == null) - (b == null);
    return order.sign * (typeof a === "number" ? a - b : collator.compare(a, b));
  };
  return [...rows].sort((a, b) => compare(order.column.value(a), order.column.value(b)));
}

function sortBy(column) {
  order.sign = column === order.column ? -order.sign : 1;
  order.column = column;
  COLUMNS.forEach((own, i) => {
    find("#recordings thead tr").cells[i].ariaSort = own !== column ? null : order.sign > 0 ? "ascending" : "descending";
  });
  drawRows();
}

function drawRows() {
  const words = find("#words").value.toLowerCase().split(/\s+/);
  const textOf = row => [row.recording, row.path, row.status, row.error, ...row.warnings, ...row.left_out].join("\n").toLowerCase();
  const rows = inOrder(batch.rows.filter(row => words.every(word => textOf(row).includes(word))));
  const cellsOf = row => COLUMNS.map(({ className = "", cell }) => element("td", { className }, ...cell(row)));
  find("#recordings tbody").replaceChildren(...rows.map(row => element("tr", {}, ...cellsOf(row))));
  find("#shown").textContent = shownOf(rows.length, batch.rows.length);
}

function drawHeader() {
  const countOf = status => batch.rows.filter(row => row.status === status).length;
  const counts = ["sorted", "failed", "unfinished"].filter(countOf).map(status => `${countOf(status)} ${status}`);
  const total = key => batch.rows.reduce((sum, row) => sum + (row[key] ?? 0), 0);
  document.title = `${batch.title} – NSS`;
  find("h1").replaceChildren(`${batch.title} `, element("span", { className: "quiet" }, `nss ${batch.version}`));
  find("#totals").textContent = `${counted(batch.rows.length, "recording")}: ${counts.join(", ")}. `
    + `${counted(total("units"), "unit")}, ${total("good_units")} good.`;
  const headingOf = column => element(
    "th",
    { className: column.className ?? "", title: column.hint ?? "" },
    element("button", { onclick: () => sortBy(column) }, column.title),
  );
  find("#recordings thead").append(element("tr", {}, ...COLUMNS.map(headingOf)));
}

drawHeader();
drawRows();
find("#words").oninput = drawRows;
