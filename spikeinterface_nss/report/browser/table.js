// The table of units, with its filter and its order.

const column = (title, value, digits, hint) => ({ title, value, digits, hint, key: title.toLowerCase().split(" ")[0] });
const order = { key: "unit", sign: 1 };

function columnsOf(run) {
  const carried = run.units.some(unit => unit.match_confidence != null);
  return [
    column("unit", unit => unit.unit_id),
    column("quality", unit => unit.quality),
    column("group", unit => unit.group),
    column("channel", unit => run.names[unit.peak_channel]),
    column("spikes", unit => unit.spikes),
    column("rate (Hz)", unit => unit.rate, 1),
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
    if (!compared) return unit => columns.some(c => c.digits == null && String(c.value(unit)).toLowerCase().includes(word));
    return unit => {
      const value = compared.value(unit), isEqual = String(value).toLowerCase() === wanted || +value === +wanted;
      const holds = (sign.endsWith("=") && isEqual) || (sign[0] === "<" && +value < +wanted) || (sign[0] === ">" && +value > +wanted);
      return !wanted || (value != null && holds);
    };
  });
  return unit => (!quality || unit.quality === quality) && tests.every(test => test(unit));
}

const badge = (quality, text = quality) => element("span", { className: quality in SHADES ? quality : "" }, text);

/** Returns the units that pass the filter, in the table's order. */
function drawTable(run) {
  const columns = columnsOf(run), { value } = columns.find(c => c.key === order.key) ?? columns[0];
  const collator = new Intl.Collator("en", { numeric: true });
  const compare = (a, b) => a == null || b == null ? (a == null) - (b == null)
    : order.sign * (typeof a === "number" ? a - b : collator.compare(a, b));
  const units = run.units.filter(filterOf(columns)).sort((a, b) => compare(value(a), value(b)));
  const hadFocus = document.activeElement.closest("th")?.cellIndex;
  find("#units thead").replaceChildren(element("tr", {}, ...columns.map(({ title, key, hint }) => {
    const onclick = () => (Object.assign(order, { key, sign: key === order.key ? -order.sign : 1 }), drawChoice());
    const ariaSort = key !== order.key ? null : order.sign > 0 ? "ascending" : "descending";
    return element("th", { title: hint ?? "", ariaSort }, element("button", { onclick }, title));
  })));
  find("#units thead tr").cells[hadFocus]?.firstChild.focus();
  const cell = (unit, { key, value, digits }) =>
    key === "quality" ? badge(unit.quality) : digits == null ? String(value(unit)) : decimals(value(unit), digits);
  find("#units tbody").replaceChildren(...units.map(unit => element(
    "tr", { id: `row-${unit.unit_id}`, onclick: () => choose(unit.unit_id) }, ...columns.map(c => element("td", {}, cell(unit, c))),
  )));
  find("#shown").textContent = `${units.length} of ${run.units.length} units`;
  return units;
}
