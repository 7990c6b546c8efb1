// The filter's language: comparisons such as snr>8, and words that some cell must hold. All of them must be met.

const SPELLINGS = [[/≥|=>/g, ">="], [/≤|=</g, "<="], [/≠|<>/g, "!="], [/==/g, "="], [/−/g, "-"], [/[µμ]/g, "u"]];
const COMPARISONS = { "<": (a, b) => a < b, "<=": (a, b) => a <= b, ">": (a, b) => a > b, ">=": (a, b) => a >= b };

/** A term that cannot be understood. The message says what to write. */
class FilterError extends Error {}

const plainly = text => SPELLINGS.reduce((plain, [from, to]) => plain.replace(from, to), String(text ?? "").toLowerCase());

/** Spaces, commas, semicolons and "and" part the terms. But a comma before a value makes a list, as in unit=3,5. */
function termsOf(text) {
  return plainly(text)
    .replace(/\s*([<>!]=|[<>=])\s*/g, "$1")
    .replace(/(\d)\s+(hz|uv|um|%)(?![\w<>=!])/g, "$1$2")
    .replace(/;|&+|,(?=\s*\w+[<>=!])/g, " ")
    .replace(/,\s+(?=\d|(good|mua|noise)\b)/g, ",")
    .split(/\s+/)
    .map(term => term.replace(/^,+|,+$/g, ""))
    .filter(term => term && term !== "and");
}

function numberFor(column, text) {
  const [, digits, unit] = text.match(/^([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)([a-z%]*)$/) ?? [];
  if (digits == null) throw new FilterError(`${column.key} needs a number, such as 1.5.`);
  if (unit === "%" && column.isShare) return digits / 100;
  if (unit && unit !== plainly(column.unit)) {
    throw new FilterError(column.unit ? `${column.key} is in ${column.unit}.` : `${column.key} has no unit.`);
  }
  return +digits;
}

/** A number is equal to what its cell shows, too. */
function equalityTest(column, text) {
  if (column.key === "quality" && !Object.hasOwn(SHADES, text)) throw new FilterError("quality is good, mua or noise.");
  if (column.isProse) return value => plainly(value).includes(text);
  if (column.digits == null) return value => plainly(value) === text;
  const wanted = numberFor(column, text);
  return value => value === wanted || +value.toFixed(column.digits) === wanted;
}

function valueTest(column, sign, text) {
  if (sign in COMPARISONS) {
    if (column.isProse || column.key === "quality") throw new FilterError(`${column.key} takes only = and !=.`);
    const wanted = numberFor(column, text);
    return value => COMPARISONS[sign](+value, wanted);
  }
  const tests = text.split(",").map(one => equalityTest(column, one));
  return value => tests.some(test => test(value)) === (sign === "=");
}

function wordTest(word, columns) {
  if (word === "or" || word.includes("|")) throw new FilterError("All terms must be met. For one of several, write unit=3,5.");
  if (word === "not") throw new FilterError("To leave something out, write quality!=good.");
  const searched = columns.filter(column => column.isSearched);
  return unit => searched.some(column => plainly(column.value(unit)).includes(word));
}

function testOf(term, columns) {
  if (!/[<>=!]/.test(term)) return wordTest(term, columns);
  const [, key, sign, text] = term.match(/^(\w+)([<>!]=|[<>=])([^<>=!]*)$/) ?? [];
  if (!key) throw new FilterError("Write a column, one sign and a value, as in snr>5 snr<8.");
  const column = columns.find(column => column.key === key);
  if (!column) throw new FilterError(`The columns are ${columns.map(column => column.key).join(", ")}.`);
  if (!text) throw new FilterError("It lacks a value.");
  const test = valueTest(column, sign, text);
  return unit => column.value(unit) != null && test(column.value(unit));
}

/** ``passes`` tests a unit. ``complaints`` are of the terms that were left out, or that none of ``units`` meets. */
function filterOf(text, quality, columns, units) {
  const tests = quality ? [unit => unit.quality === quality] : [];
  const complaints = [];
  for (const term of termsOf(text)) {
    try {
      const test = testOf(term, columns);
      tests.push(test);
      if (!units.some(test)) complaints.push(`No unit meets “${term}”.`);
    } catch (error) {
      if (!(error instanceof FilterError)) throw error;
      complaints.push(`“${term}” is ignored: ${error.message}`);
    }
  }
  return { passes: unit => tests.every(test => test(unit)), complaints };
}
