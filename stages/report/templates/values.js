// The page's data, and numbers as a reader would write them. Text never goes through innerHTML.
const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer;
const floats = (text) => new Float32Array(bytes(text));

function restored({ low, step, codes }) {
  return Float64Array.from(new Uint16Array(bytes(codes)), (code) => code === 65535 ? NaN : low + step * code);
}

function rowsOf(text, width) {
  const all = floats(text);
  return Array.from({ length: all.length / width }, (_, row) => all.subarray(row * width, (row + 1) * width));
}

const surface = {
  ...data.surface,
  cells: rowsOf(data.surface.cells, 2),
  mean: data.surface.mean.map(restored),
  reach: data.surface.reach.map(restored),
};
surface.reachBelow = data.surface.reachBelow?.map(restored) ?? surface.reach;
const cellNumbers = new Map(surface.cells.map((cell, number) => [cell.join(), number]));
const cellAt = (x, y) => cellNumbers.get(`${Math.floor(x)},${Math.floor(y)}`);
const lastYear = surface.years[surface.past - 1];
const sites = {
  ...data.sites,
  places: rowsOf(data.sites.places, 2),
  values: rowsOf(data.sites.values, data.sites.names.length),
  forecasts: rowsOf(data.sites.forecasts, data.sites.names.length),
};
const areas = { ...data.areas, boxes: rowsOf(data.areas.boxes, 4), middles: rowsOf(data.areas.middles, 2), columns: {} };
for (const [name, text] of Object.entries(data.areas.columns)) {
  areas.columns[name] = rowsOf(text, areas.names.length);
}
const areaValue = (column, year, area) => areas.columns[column]?.[areas.years.indexOf(year)]?.[area] ?? NaN;

/** A family's rates are held as logs. Their ranges are for the rate itself, not for one new value. */
const { isRate } = data;
const isReturn = data.transform === "log_return";
const toPercent = (log) => 100 * Math.expm1(isReturn ? log / 100 : log);
/** From the model's scale to the source's units, or for a return to percent. */
const plainly = { none: (value) => value, log: Math.exp, log_return: toPercent }[data.transform];

function written(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  const notation = size >= 1e12 || (size && size < 1e-5) ? "scientific" : "standard";
  return value.toLocaleString("en-US", { maximumSignificantDigits: digits, notation }).replace("-", "−");
}

function fixed(value, signDisplay = "auto") {
  if (!Number.isFinite(value)) return "–";
  const style = { minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay };
  return value.toLocaleString("en-US", style).replace("-", "−");
}

const signed = (value, digits = 3) => (value > 0 ? "+" : "") + written(value, digits);
const percent = (value) => fixed(value, "exceptZero") + (Number.isFinite(value) ? "%" : "");
const share = (fraction) => `${written(100 * fraction)}%`;
const yearName = (year) => year === 0 ? "All data" : String(year);
/** Writes what `plainly` gives. */
const plainText = isReturn ? percent : (value) => written(value, data.transform === "log" ? 3 : 5);
const plainTitle = isReturn ? `Change in ${data.quantity} on the year before` : data.quantity;

/** Round values from low to high, at most `most` + 1 of them. */
function ticksBetween(low, high, most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((each) => (high - low) / (each * power) <= most);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => (first + n) * step + 0);
}
