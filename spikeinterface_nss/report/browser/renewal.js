// Drawing anew while the user is at work: no click, scroll position or focus may be lost.

const heldDrawings = new Set();
let pressedAt = null;  // while a button of the mouse is down

/** A click needs the same element under the pointer from press to release, so ``draw`` waits until then. */
function renew(draw, patienceMs = Infinity) {
  const isHeld = pressedAt != null && performance.now() - pressedAt < patienceMs;
  if (isHeld) {
    heldDrawings.add(draw);
    return;
  }
  try {
    keepingPlace(draw);
  } catch (error) {  // a chart that fails must not end the loop that raises the alarm
    reportError(error);
  }
}

function release() {
  if (pressedAt == null) return;
  pressedAt = null;
  setTimeout(() => {  // after the click
    const drawings = [...heldDrawings];
    heldDrawings.clear();
    drawings.forEach(draw => renew(draw));
  });
}

addEventListener("pointerdown", () => pressedAt = performance.now(), true);
for (const kind of ["pointerup", "pointercancel", "contextmenu"]) addEventListener(kind, release, true);
addEventListener("blur", release);
addEventListener("pointermove", event => event.buttons || release(), true);  // a menu can swallow the release

/** An element that scrolls or has the focus is known by its id, since ``draw`` may replace it. */
function keepingPlace(draw) {
  const body = document.body;
  const focusedId = document.activeElement?.id;
  const boxes = [...document.querySelectorAll(".scrolls")].map(box => [box.id, box.scrollLeft, box.scrollTop]);
  const sections = [...document.querySelectorAll("body > section")];
  const anchor = scrollY > 0 ? sections.find(section => section.getBoundingClientRect().bottom > 0) : null;
  const anchorTop = anchor?.getBoundingClientRect().top;

  body.style.minHeight = `${body.clientHeight}px`;  // or the page would scroll while a part of it is empty
  draw();
  body.style.minHeight = "";

  for (const [id, left, top] of boxes) {
    const box = document.getElementById(id);
    if (box && (box.scrollLeft !== left || box.scrollTop !== top)) box.scrollTo(left, top);
  }
  const moved = anchor ? anchor.getBoundingClientRect().top - anchorTop : 0;
  if (Math.abs(moved) >= 0.5) scrollBy(0, moved);
  if (focusedId && document.activeElement === body) document.getElementById(focusedId)?.focus({ preventScroll: true });
}

/** Like replaceChildren, but those that are unchanged stay, with any text that is selected in them. */
function updateChildren(parent, children) {
  children.forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}
