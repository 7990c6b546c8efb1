// Follows a run that is under way, by asking its server.

const PULSE_MS = 500;
const CONTENTS_MS = 2000;
const ANSWER_MS = 3000;  // a server that takes longer than this is frozen
const BANNER_PATIENCE_MS = 2000;  // a button that is held down keeps no alarm back for longer
const PAGE_NAME = Math.random().toString(36).slice(2);

const live = {
  pulse: null,  // the run's last known state
  raster: null,
  link: "up",  // or "slow", or "lost"
  isTableStale: false,  // the run has ended, and its last contents have not come
};

const pause = ms => new Promise(resolve => setTimeout(resolve, ms));
const redrawBanner = () => drawBanner(live);
const redrawActivity = () => drawActivity(run, live, chosenUnit());

/** The server's answer, or else what became of the link. */
async function ask(path, signal) {
  try {
    const response = await fetch(`${path}?${PAGE_NAME}`, { signal });
    if (!response.ok) return { link: "slow", answer: null };
    return { link: "up", answer: await response.json() };
  } catch {
    return { link: signal?.aborted ? "slow" : "lost", answer: null };
  }
}

function raiseAlarm() {
  drawTitle(live);
  renew(redrawBanner, BANNER_PATIENCE_MS);
}

/** Until the run ends, and in a hidden tab too. */
async function followPulse() {
  for (;;) {
    const { link, answer } = await ask("pulse", AbortSignal.timeout(ANSWER_MS));
    const statesBefore = JSON.stringify(triggerStates(live));
    live.link = link;
    live.pulse = answer ?? live.pulse;
    live.isTableStale = Boolean(answer?.ending);
    raiseAlarm();
    if (JSON.stringify(triggerStates(live)) !== statesBefore) renew(drawListed);
    if (answer?.ending || !document.hidden) renew(redrawActivity);
    if (answer?.ending) return;
    await pause(PULSE_MS);
  }
}

/** While the page is seen, and once more after the end. */
async function follow(path, pauseMs, ended, take) {
  for (;;) {
    const isLast = Boolean(live.pulse?.ending);
    if (isLast || !document.hidden) {
      const { answer } = await ask(path);
      if (answer) take(answer);
    }
    if (isLast) return;
    await Promise.race([pause(pauseMs), ended]);
  }
}

function takeRaster(raster) {
  live.raster = raster;
  if (live.pulse?.ending) renew(redrawActivity);  // until then, each pulse draws it
}

function takeContents(contents) {
  if (contents.isFinal) live.isTableStale = false;
  if (contents.made === run?.made) return;
  renew(() => {
    if (run?.made > contents.made) return;
    run = contents;
    drawAll();
  });
}

async function followRun() {
  find("#banner").hidden = false;
  find("#live").hidden = false;
  navigator.locks?.request(PAGE_NAME, () => new Promise(() => {}));  // a tab that holds a lock is not put to sleep
  raiseAlarm();
  const ended = followPulse();
  await Promise.all([follow("raster", PULSE_MS, ended, takeRaster), follow("contents", CONTENTS_MS, ended, takeContents)]);
  raiseAlarm();
  await ask("goodbye");
}
