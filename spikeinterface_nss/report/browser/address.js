// The address holds the choice, as in #unit-17&with=4&filter=snr%3E8&quality=good, so a link shows what its sender saw.

/** The ids are text, since an address may name anything. */
function choiceInAddress() {
  const fields = new URLSearchParams(location.hash.slice(1).replace(/^unit-/, "unit="));
  const quality = fields.get("quality");
  return {
    unit: fields.get("unit") || null,
    partner: fields.get("with") || null,
    filter: fields.get("filter") ?? "",
    quality: Object.hasOwn(SHADES, quality) ? quality : "",
  };
}

function addressOf({ unit, partner, filter, quality }) {
  const fields = Object.entries({ unit, with: partner, filter, quality }).filter(([, value]) => value);
  return `#${new URLSearchParams(fields)}`.replace(/^#unit=/, "#unit-");
}

/** A link keeps the filter, unless that would hide its unit. */
function unitLink(id, properties = {}) {
  const kept = unitNamed(listed, String(id)) ? choice : {};
  const href = addressOf({ ...kept, unit: String(id), partner: null });
  const onclick = () => find("#unit").scrollIntoView({ block: "nearest" });
  return element("a", { href, onclick, ...properties }, `unit ${id}`);
}

/** Back undoes a step. Any other change takes the place of the last. */
function writeAddress(choice, isStep = false) {
  const address = addressOf(choice);
  if (address === (location.hash || "#")) return;
  if (isStep) history.pushState(null, "", address);
  else history.replaceState(null, "", address);
}
