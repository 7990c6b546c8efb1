// The table of units, and its order.

const order = { key: "unit", sign: 1 };

/** A column of numbers has ``digits``. The filter's words are looked for in those that are ``isSearched``. */
function column(name, value, traits = {}) {
  const title = traits.unit ? `${name} (${traits.unit})` : name;
  return { key: name.toLowerCase(), title, value, isSearched: traits.digits == null, ...traits };
}

const shareColumn = (name, value, digits, hint) => column(name, value, { digits, hint, isShare: true });

function statusOf(unit, triggers) {
  const states = triggers.filter(trigger => trigger.unit_id === unit.unit_id).map(trigger => `trigger: ${trigger.state}`);
  return [...unit.ended ? [`ended: ${unit.ended}`] : [], ...new Set(states)].join("; ");
}

function columnsOf(run) {
  const triggers = triggerStates(live);
  const hasStatus = run.isLive || run.units.some(unit => unit.ended);
  const isCarried = run.units.some(unit => unit.match_confidence != null);
  const recentHint = `Its rate in the last ${run.recentS} s of signal.`;
  const depthHint = "The centre of its waveform along the probe.";
  const violationsHint = "The rate of spikes within 1.5 ms of another, over the unit's own rate.";
  return [
    column("unit", unit => unit.unit_id, { digits: 0, isSearched: true }),
    column("quality", unit => unit.quality),
    hasStatus && column("status", unit => statusOf(unit, triggers), { isProse: true, hint: "Its triggers, and whether it has ended." }),
    column("group", unit => unit.group),
    column("channel", unit => run.names[unit.peak_channel]),
    run.positions && column("depth", unit => unit.place?.[run.depthAxis], { digits: 0, unit: "µm", hint: depthHint }),
    column("spikes", unit => unit.spikes, { digits: 0 }),
    column("rate", unit => unit.rate, { digits: 1, unit: "Hz" }),
    run.isLive && column("recent", unit => unit.recent, { digits: 1, unit: "Hz", hint: recentHint }),
    column("peak", unit => unit.size, { digits: 0, unit: run.scale }),
    column("SNR", unit => unit.snr, { digits: 1, hint: "The peak, in noise levels." }),
    shareColumn("isolation", unit => unit.isolation, 2, "1 if no spike is lost in noise or given to another unit."),
    shareColumn("ISI", unit => unit.violations, 2, violationsHint),
    shareColumn("presence", unit => unit.presence, 2, "The share of the run in which it fires."),
    shareColumn("false", unit => unit.false_positive_rate, 3, "The estimated share of its spikes that are not its neuron's."),
    shareColumn("missed", unit => unit.miss_rate, 3, "The estimated share of its neuron's spikes that it lacks."),
    isCarried && shareColumn("match", unit => unit.match_confidence, 2, "The probability that it is the saved model's neuron."),
    run.stimuli && column("latency", unit => responseOf(run, unit)?.latency_ms, { digits: 1, unit: "ms", hint: "Of its answer to a stimulus." }),
    run.stimuli && column("jitter", unit => responseOf(run, unit)?.jitter_ms, { digits: 2, unit: "ms", hint: "The standard deviation of that." }),
    run.stimuli && shareColumn("reliability", unit => responseOf(run, unit)?.reliability, 2, "The share of the stimuli that it answers."),
    column("reason", unit => unit.quality_reason, { isProse: true }),
  ].filter(Boolean);
}

const badge = (quality, text = quality) => element("span", { className: quality in SHADES ? quality : "" }, text);

function sortBy(key) {
  order.sign = key === order.key ? -order.sign : 1;
  order.key = key;
  keepingPlace(drawListed);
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

function drawTable(run, columns, units, complaints) {
  updateChildren(find("#units thead"), [element("tr", {}, ...columns.map(headingOf))]);
  find("#units tbody").replaceChildren(...units.map(unit => rowOf(unit, columns)));
  find("#shown").textContent = `${units.length} of ${run.units.length} units`;
  find("#complaints").textContent = complaints.join(" ");
}
