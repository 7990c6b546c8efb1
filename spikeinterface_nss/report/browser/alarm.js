// The banner and the tab's title: what the experimenter must know of a live run at once.

const STILL_S = 3;  // without news for this long, a run is frozen, or its samples have stopped
const RECENT_DELAYS = 5;  // a delay over the bound is shown for this many seconds
const RECENT_WARNING_S = 30;  // a warning colours the banner for this long
const LEVELS = ["alarm", "caution", "over", "calm"];  // the gravest first

/** ``brief`` is for the tab's title. */
const notice = (level, brief, text) => ({ level, brief, text });

/** Whether the triggers' states are those of this moment. */
const isCurrent = ({ pulse, link }) => Boolean(pulse?.ending) || (link === "up" && pulse?.sinceNews < STILL_S);

function runNotice(live) {
  const { pulse, link } = live;
  if (pulse?.ending) return endNotice(live);
  if (link === "lost") {
    const text = "The page has lost the run, which did not say that it ended. The counts here may be incomplete.";
    return notice("alarm", "LOST", text);
  }
  if (!pulse && link === "up") return notice("caution", "Waiting", "Waiting for the run.");
  if (!isCurrent(live)) {
    const text = "The run is frozen: it does not answer. It was suspended, as by Ctrl-Z, or its computer is overloaded.";
    return notice("alarm", "FROZEN", text);
  }
  if (!pulse.progress) return notice("caution", "Waiting", "Waiting for the first samples.");

  const { seconds, dropped, sinceSamples, sinceStatus } = pulse.progress;
  const silence = `${sinceSamples.toFixed(0)} s`;
  const hasStatus = sinceStatus < STILL_S;
  if (sinceSamples > STILL_S) {
    // A status comes each second while the sorter waits for samples, and none while it hangs.
    const isWaiting = hasStatus && sinceStatus < sinceSamples - 1;
    if (isWaiting) return notice("alarm", "NO SAMPLES", `No samples have come for ${silence}.`);
    return notice("alarm", "FROZEN", `The run is frozen: it has sorted nothing for ${silence}.`);
  }
  const delay = hasStatus && pulse.delays.length ? `Delay up to ${pulse.delays.at(-1)[1].toFixed(1)} ms.` : "The delay is not known.";
  return notice("calm", "Running", `Running: ${seconds.toFixed(0)} s. ${delay} ${dropped} samples dropped.`);
}

function endNotice({ pulse, isTableStale }) {
  const { ending, progress } = pulse;
  let totals = "No samples came.";
  if (progress) totals = `${progress.seconds.toFixed(1)} s, ${ending.spikes} spikes, ${progress.dropped} samples dropped.`;
  if (progress && isTableStale) totals += " The table and the charts are from before the end.";
  if (ending.error != null) return notice("alarm", "FAILED", `The run ended with an error: ${ending.error} — ${totals}`);
  if (!progress) return notice("alarm", "ENDED", `The run has ended. ${totals}`);
  return notice("over", "ENDED", `The run has ended normally: ${totals}`);
}

function delayNotices(live) {
  const { pulse } = live;
  if (!isCurrent(live) || pulse.ending) return [];
  const delay = largest(pulse.delays.slice(-RECENT_DELAYS).map(([, ms]) => ms));
  const passed = Object.entries(pulse.bounds).filter(([, bound]) => bound != null && delay > bound);
  if (!passed.length) return [];
  const bounds = passed.map(([use, bound]) => `${+bound.toFixed(1)} ms for ${use}`).join(" and ");
  return [notice("alarm", `DELAY ${delay.toFixed(0)} ms`, `The delay reached ${delay.toFixed(1)} ms, over the bound of ${bounds}.`)];
}

/** Each trigger as far as it is known now, the faulty ones first. */
function triggerStates(live) {
  const states = [...live.pulse?.states ?? []].sort((a, b) => b.isFault - a.isFault);
  if (isCurrent(live)) return states;
  return states.map(trigger => ({ ...trigger, state: "unknown", reason: `It was last ${trigger.state}.`, isFault: true }));
}

function triggerNotice({ unit_id, target, state, reason, isFault }) {
  const text = `Unit ${unit_id} to ${target}: ${state}. ${reason}`.trim();
  return notice(isFault ? "alarm" : "calm", `unit ${unit_id} ${state}`, text);
}

/** ``before`` says what its age counts back from. */
function warningNotice({ message, occurrences, age_s }, before) {
  const age = age_s < 120 ? `${age_s.toFixed(0)} s` : `${(age_s / 60).toFixed(0)} min`;
  const when = occurrences > 1 ? `${occurrences} times, last ${age} ${before}` : `${age} ${before}`;
  return { ...notice(age_s < RECENT_WARNING_S ? "caution" : "calm", message, message), when };
}

function noticesOf(live) {
  const run = [runNotice(live), ...delayNotices(live)];
  const triggers = triggerStates(live).map(triggerNotice);
  let before = isCurrent(live) ? "ago" : "before the last news";
  if (live.pulse?.ending) before = "before the end";
  const warnings = (live.pulse?.problems ?? []).map(problem => warningNotice(problem, before));
  const all = [...run, ...triggers, ...warnings];
  const level = LEVELS.find(name => all.some(item => item.level === name));
  return { run, triggers, warnings, level };
}

/** A tab shows only the first words, so the gravest come first. */
function drawTitle(live) {
  const { run, triggers, warnings, level } = noticesOf(live);
  const items = [...run, ...triggers];
  if (warnings.length) items.push(notice(warnings[0].level, counted(warnings.length, "warning")));
  items.sort((a, b) => LEVELS.indexOf(a.level) - LEVELS.indexOf(b.level));
  const sign = { alarm: "🔴 ", caution: "⚠ " }[level] ?? "";
  const name = live.pulse ? `NSS: ${live.pulse.title}` : "NSS";
  const parts = [...items, ...warnings.slice(0, 1)].map(item => item.brief);
  document.title = sign + [...parts, name].join(" · ");
}

function drawBanner(live) {
  const { run, triggers, warnings, level } = noticesOf(live);
  const line = ({ level, text }) => element("p", { className: level }, text);
  const warningLines = ({ level, text, when }) => [element("span", { className: "quiet" }, when), line({ level, text })];
  find("#banner").className = level;
  updateChildren(find("#state"), run.map(line));
  updateChildren(find("#trigger-states"), triggers.map(line));
  updateChildren(find("#problems"), warnings.flatMap(warningLines));
}
