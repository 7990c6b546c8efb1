// The table of units, with its filter and its order.

const column = (title, value, digits, hint) => ({ title, value, digits, hint, key: title.toLowerCase().split(" ")[0] });
const order = { key: "unit", sign: 1 };

function statusOf(unit, triggers) {
  const states = triggers.filter(trigger => trigger.unit_id === unit.unit_id).map(trigger => `trigger: ${trigger.state}`);
  return [...unit.ended ? [`ended: ${unit.ended}`] : [], ...new Set(states)].join("; ");
}

function columnsOf(run) {
  const carried = run.units.some(unit => unit.match_confidence != null);
  const triggers = triggerStates(live);
  const hasStatus = run.isLive || run.units.some(unit => unit.ended);
  const recentHint = `Its rate in the last ${run.recentS} s of signal.`;
  return [
    column("unit", unit => unit.unit_id),
    column("quality", unit => unit.quality),
    ...hasStatus ? [column("status", unit => statusOf(unit, triggers), null, "Its triggers, and whether it has ended.")] : [],
    column("group", unit => unit.group),
    column("channel", unit => run.names[unit.peak_channel]),
    column("spikes", unit => unit.spikes),
    column("rate (Hz)", unit => unit.rate, 1),
    ...run.isLive ? [column("recent (Hz)", unit => unit.recent, 1, recentHint)] : [],
    column(`peak (${run.scale})`, unit => unit.size, 0),
    column("SNR", unit => unit.snr, 1, "The peak, in noise levels."),
    column("isolation", unit => unit.isolation, 2, "1 if no spike is lost in noise or given to another unit."),
    column("ISI", unit => unit.violations, 2, "The rate of spikes within 1.5 ms of another, over the unit's own rate."),
    column("presence", unit => unit.presence, 2, "The share of the run in which it fires."),
    column("false", unit => unit.false_positive_rate, 3, "The estimated share of its spikes that are not its neuron's."),
    column("missed", unit => unit.miss_rate, 3, "The estimated share of its neuron's spikes that it lacks."),
    ...carried ? [column("match", unit => unit.match_confidence, 2, "How sure it is to be the saved model's neuron.")] : [],
    column("reason", unit => unit.quality_reason),
  ];
}

/** Each word is a comparison such as snr>8, or else text that some cell must hold. */
function filterOf(columns) {
  const quality = find("#quality").value, words = find("#words").value.toLowerCase().replace(/\s*([<>]=?|=)\s*/g, "$1");
  const tests = words.split(/\s+/).filter(Boolean).map(word => {
    const [, key, sign, wanted] = word.match(/^(\w+)([<>]=?|=)(.*)$/) ?? [], compared = columns.find(c => c.key === key);
    if (!compared) return unit => columns.some(c => c.digits == null && String(c.value(unit) ?? "").toLowerCase().includes(word));
    return unit => {
      const value = compared.value(unit), isEqual = String(value).toLowerCase() === wanted || +value === +wanted;
      const holds = (sign.endsWith("=") && isEqual) || (sign[0] === "<" && +value < +wanted) || (sign[0] === ">" && +value > +wanted);
      return !wanted || (value != null && holds);
    };
  });
  return unit => (!quality || unit.quality === quality) && tests.every(test => test(unit));
}

const badge = (quality, text = quality) => element("span", { className: quality in SHADES ? quality : "" }, text);

function sortBy(key) {
  order.sign = key === order.key ? -order.sign : 1;
  order.key = key;
  keepingPlace(drawChoice);
}

/** Units without a value come last. */
function inOrder(units, columns) {
  const { value } = columns.find(column => column.key === order.key) ?? columns[0];
  const collator = new Intl.Collator("en", { numeric: true });
  const compare = (a, b) => {
    if (a == null || b == null) return (a == null) - (b == null);
    return order.sign * (typeof a === "number" ? a - b : collator.compare(a, b));
  };
  return [...units].sort((a, b) => compare(value(a), value(b)));
}

function headingOf({ title, key, hint }) {
  const direction = order.sign > 0 ? "ascending" : "descending";
  const button = element("button", { id: `sort-${key}`, onclick: () => sortBy(key) }, title);
  return element("th", { title: hint ?? "", ariaSort: key === order.key ? direction : null }, button);
}

function cellOf(unit, { key, value, digits }) {
  const own = value(unit);
  if (own == null) return "–";
  if (key === "quality") return badge(own);
  return digits == null ? String(own) : own.toFixed(digits);
}

function rowOf(unit, columns) {
  const cells = columns.map(column => element("td", { className: column.key }, cellOf(unit, column)));
  const row = element("tr", { id: `row-${unit.unit_id}`, onclick: () => choose(unit.unit_id) }, ...cells);
  row.classList.toggle("ended", Boolean(unit.ended));
  row.classList.toggle("triggers", Boolean(live.pulse?.states.some(state => state.unit_id === unit.unit_id)));
  return row;
}

/** Returns the units that pass the filter, in the table's order. */
function drawTable(run) {
  const columns = columnsOf(run);
  const units = inOrder(run.units.filter(filterOf(columns)), columns);
  updateChildren(find("#units thead"), [element("tr", {}, ...columns.map(headingOf))]);
  find("#units tbody").replaceChildren(...units.map(unit => rowOf(unit, columns)));
  find("#shown").textContent = `${units.length} of ${run.units.length} units`;
  return units;
}
