// What the map can show, and its colours. A layer gives a value for each cell, or for each site.
const CLIPPED = 0.005;
const MOST_SORTED = 100000;
const isPlain = data.transform === "none";
const isYearly = surface.years.every((year, at) => year === surface.years[0] + at);
const difference = (after, before) => after.map((value, cell) => value - before[cell]);
const changes = { palette: "change", text: isPlain ? signed : percent, toScale: (v) => v, fromScale: (v) => v };
const levels = { palette: "level", toScale: isPlain ? (v) => v : Math.log, fromScale: isPlain ? (v) => v : Math.exp };
const inYear = (year) => year === 0 ? "" : `, ${year > lastYear ? "forecast for " : ""}${year}`;

function totalReturn(at) {
  return surface.mean.slice(0, at + 1).reduce((sum, year) => sum.map((value, cell) => value + year[cell]));
}

const layers = [
  !isReturn && {
    ...levels,
    name: isRate ? "Estimated rate" : "Estimated value",
    title: (at) => `Estimated ${data.quantity}${inYear(surface.years[at])}`,
    values: (at) => surface.mean[at].map(plainly),
  },
  (isReturn || surface.years.length > 1) && {
    ...changes,
    name: isYearly || isReturn ? "Yearly change" : "Change between maps",
    title(at) {
      const year = surface.years[at], before = isReturn ? year - 1 : surface.years[at - 1] ?? year - 1;
      return `${year > lastYear ? "Forecast change" : "Change"} in ${data.quantity}, ${before} to ${year}`;
    },
    values(at) {
      const change = isReturn ? surface.mean[at] : difference(surface.mean[at], surface.mean[at - 1] ?? []);
      return isPlain ? change : change.map(toPercent);
    },
  },
  surface.past > 1 && (!isReturn || isYearly) && {
    ...changes,
    name: `Change since ${surface.years[0] - isReturn}`,
    title: (at) => `Change in ${data.quantity} since ${surface.years[0] - isReturn}${inYear(surface.years[at])}`,
    values(at) {
      const change = isReturn ? totalReturn(at) : difference(surface.mean[at], surface.mean[0]);
      return isPlain ? change : change.map(toPercent);
    },
  },
  {
    ...levels,
    name: isRate ? "Rates at sites" : "Values at sites",
    ofSites: true,
    title: (at) => `${data.quantity} at each site${inYear(surface.years[at])}`,
    values: (at) => (at < surface.past
      ? sites.values[sites.years.indexOf(surface.years[at])]
      : sites.forecasts[3 * (at - surface.past)]) ?? [],
  },
  {
    ...changes,
    palette: "uncertainty",
    name: "Uncertainty",
    text: (value) => written(value, 2) + (isPlain ? "" : "%"),
    title: (at) => `How far ${data.transform === "log" ? "above" : "from"} the estimate ${isRate ? "the true rate" : "one site"} may be${inYear(surface.years[at])}`,
    values: (at) => data.transform === "log" ? surface.reach[at].map(toPercent) : surface.reach[at],
  },
].filter(Boolean);

/** A few extreme values take the end colours. Changes are centred on zero. Null with no values. */
function colourScale(layer, yearly) {
  const stride = Math.ceil(yearly.reduce((sum, each) => sum + each.length, 0) / MOST_SORTED);
  const sample = yearly.flatMap((each) => Array.from(each.filter((_, n) => n % stride === 0)));
  const known = Float64Array.from(sample, layer.toScale).filter(Number.isFinite).sort();
  if (!known.length) return null;
  let [low, high] = [CLIPPED, 1 - CLIPPED].map((part) => known[Math.round(part * (known.length - 1))]);
  const size = Math.max(Math.abs(low), Math.abs(high));
  if (layer.palette === "change") [low, high] = [-size, size];
  if (high - low <= 1e-9 * size) [low, high] = [low - (size / 10 || 1), high + (size / 10 || 1)];
  const palette = data.palettes[layer.palette];
  return {
    palette,
    ticks: [0, 0.5, 1].map((part) => layer.fromScale(low + part * (high - low))),
    colour(value) {
      const part = (layer.toScale(value) - low) / (high - low);
      return palette[Math.round(Math.min(Math.max(part, 0), 1) * (palette.length - 1))];
    },
  };
}

function showLegend(layer, scale) {
  const size = (value) => layer.text(Math.abs(value)).replace("+", ""), level = (value) => written(value, isPlain ? 4 : 2);
  const words = {
    change: ([low, , high]) => [`Down ${size(low)} or more`, "No change", `Up ${size(high)} or more`],
    level: ([low, middle, high]) => [`${level(low)} or less`, level(middle), `${level(high)} or more`],
    uncertainty: ([low, middle, high]) => [`Surer: ${size(low)}`, size(middle), `Less sure: ${size(high)}`],
  };
  const labels = scale && words[layer.palette](scale.ticks).map((text) => element("span", text));
  byId("legend-bar").style.background = scale ? `linear-gradient(90deg,${scale.palette.map((rgb) => `rgb(${rgb})`)})` : "";
  byId("legend-labels").replaceChildren(...labels ?? [element("span", "There are no values for this year.")]);
}
