// A history and its forecast as a chart. A point is {year, value, lower, upper}; the ends are optional.
function svgElement(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

function tickLabels(side, values, position, text) {
  const labels = element("div", "", `ticks ${side}`);
  for (const value of values) labels.appendChild(element("span", text(value))).style[side] = `${position(value)}%`;
  return labels;
}

function seriesGroup(points, style, across, down) {
  const group = svgElement("g", { class: style }), line = points.map((p) => `${across(p.year)},${down(p.value)}`);
  let banded = points.filter((p) => Number.isFinite(p.lower + p.upper));
  if (banded.length === 1) banded = [-0.25, 0.25].map((side) => ({ ...banded[0], year: banded[0].year + side }));
  const edge = (end) => banded.map((p) => `${across(p.year)},${down(p[end])}`);
  group.append(
    svgElement("polygon", { points: [...edge("upper"), ...edge("lower").reverse()].join(" ") }),
    svgElement("polyline", { points: line.join(" ") }),
    svgElement("path", { class: "dots", d: line.map((corner) => `M${corner}h.001`).join("") }),
  );
  return group;
}

function historyPlot(points, title, isPercent) {
  const ends = points.flatMap((p) => [p.value, p.lower, p.upper]).filter(Number.isFinite).concat(isPercent ? [0] : []);
  const least = Math.min(...ends), most = Math.max(...ends);
  const margin = most - least > 1e-6 * Math.abs(most) ? 0.08 * (most - least) : Math.abs(most) / 10 || 1;
  const [low, high] = [isRate ? 0 : least - margin, most + margin], [first, last] = [points[0].year - 0.5, points.at(-1).year + 0.5];
  const across = (year) => 100 * (year - first) / (last - first), up = (value) => 100 * (value - low) / (high - low);
  const down = (value) => 100 - up(value), ticks = ticksBetween(low, high, 5);
  const label = (value) => isPercent ? `${signed(value)}%` : written(value, 8);
  const svg = svgElement("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title });
  svg.append(
    svgElement("path", { class: "grid", d: ticks.map((value) => `M0 ${down(value)}h100`).join("") }),
    svgElement("path", { class: "reference", d: isPercent ? `M0 ${down(0)}h100` : "" }),
    seriesGroup(points.filter((p) => p.year <= lastYear), "observed", across, down),
    seriesGroup(points.filter((p) => p.year > lastYear), "forecast", across, down),
  );
  const plot = element("div", "", "plot"), years = ticksBetween(first, last, 6).filter(Number.isInteger);
  plot.style.setProperty("--gutter", `${Math.max(...ticks.map((value) => label(value).length)) + 1}ch`);
  plot.appendChild(element("div", "", "area")).append(svg, tickLabels("bottom", ticks, up, label));
  plot.append(tickLabels("left", years, across, String));
  return plot;
}

/** The chart, with the last value and the first forecast in words, and every figure folded away. */
function historyFigure(title, all, text, coverages) {
  const points = all.filter((p) => Number.isFinite(p.value)), figure = element("figure", "", "chart");
  if (!points.length) return "";
  const inWords = (p) => {
    const isForecast = p.year > lastYear, range = `${share(coverages[+isForecast])} range ${text(p.lower)} to ${text(p.upper)}`;
    const line = element("p", `${isForecast ? "Forecast for " : ""}${yearName(p.year)}: `, "reading");
    line.append(element("b", text(p.value)), p.upper > p.lower ? element("span", ` (${range})`, "note") : "");
    return line;
  };
  const nearest = [points.findLast((p) => p.year <= lastYear), points.find((p) => p.year > lastYear)].filter(Boolean);
  figure.append(element("figcaption", title), ...nearest.map(inWords));
  if (points.length > 1) figure.append(historyPlot(points, title, text === percent));
  if (points.length > nearest.length) {
    figure.appendChild(element("details")).append(element("summary", "Every year", "note"), ...points.map(inWords));
  }
  return figure;
}

function surfaceFigure(title, mean, reach, reachBelow) {
  const points = surface.years.map((year, at) => (
    { year, value: plainly(mean[at]), lower: plainly(mean[at] - reachBelow[at]), upper: plainly(mean[at] + reach[at]) }
  ));
  return historyFigure(title, points, plainText, [surface.coverage, surface.forecastCoverage]);
}

function cellFigure([x, y]) {
  const cell = cellAt(x, y), of = (yearly) => yearly.map((values) => values[cell]);
  if (cell === undefined) return element("p", "This place is too far from the sites to have an estimate.");
  return surfaceFigure(`${plainTitle}, estimated here`, of(surface.mean), of(surface.reach), of(surface.reachBelow));
}

function siteFigure(site, title = `${data.quantity} at this site`) {
  const past = sites.years.map((year, at) => ({ year, value: sites.values[at][site] }));
  const coming = surface.years.slice(surface.past).map((year, ahead) => {
    const [value, lower, upper] = [0, 1, 2].map((end) => Number(sites.forecasts[3 * ahead + end][site].toPrecision(4)));
    return { year, value, lower, upper };
  });
  const coverages = [surface.coverage, surface.forecastCoverage];
  return historyFigure(title, [...past, ...coming], (value) => written(value, isRate ? 4 : 6), coverages);
}

const TOTALS = ["total", "total_lower", "total_upper"], totalText = (total) => written(total, 3);

function areaFigures(area) {
  // The wide ranges of a rate in the years between surveys would hide the surveys' own.
  const years = areas.years.filter((year) => !isRate || surface.years.includes(year));
  const points = (columns, convert) => years.map((year) => {
    const [value, lower, upper] = columns.map((column) => convert(areaValue(column, year, area)));
    return { year, value, lower, upper };
  });
  const coverages = [areas.coverage, areas.coverage];
  const average = isRate ? "mean" : isReturn || isPlain ? "averaged" : "geometric mean";
  return [
    historyFigure("Total over the area", points(TOTALS, Number), totalText, coverages),
    historyFigure(`Index, ${areas.baseYear} = 100`, points(["index", "index_lower", "index_upper"], Number), fixed, coverages),
    historyFigure(`${plainTitle}, ${average} over the area`, points(["mean", "lower", "upper"], plainly), plainText, coverages),
  ];
}
