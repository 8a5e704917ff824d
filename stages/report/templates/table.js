// The table of areas. A click on a heading sorts by it; rows come a page at a time.
const PAGE_ROWS = 12;

function areaColumns() {
  const nextYear = areas.years.find((year) => year > lastYear), yearBefore = surface.years[surface.past - 2];
  const ranged = (title, year, names, convert, text) => {
    const figure = (name, area) => convert(areaValue(name, year, area));
    const range = (area) => names.slice(1).map((name) => text(figure(name, area))).join(" to ");
    return { title, text, range, value: (area) => figure(names[0], area) };
  };
  const mean = (title, year) => ranged(title, year, ["mean", "lower", "upper"], plainly, plainText);
  const change = (area) => areaValue("mean", lastYear, area) - areaValue("mean", yearBefore, area);
  const when = lastYear ? ` in ${lastYear}` : "";
  const columns = [
    mean(`${isRate ? "Mean rate" : isReturn ? "Change" : isPlain ? "Average" : "Geometric mean"}${when}`, lastYear),
    ranged(`Arithmetic mean${when}`, lastYear, ["original_mean", "original_lower", "original_upper"], Number, plainText),
    ranged(`Total${when}`, lastYear, TOTALS, Number, totalText),
    !isReturn && { title: `Change on ${yearBefore}`, text: changes.text, value: (area) => (isPlain ? Number : toPercent)(change(area)) },
    lastYear !== areas.baseYear
      && ranged(`Index, ${areas.baseYear} = 100`, lastYear, ["index", "index_lower", "index_upper"], Number, fixed),
    mean(`Forecast ${isRate ? "rate " : isReturn || isPlain ? "" : "geometric mean "}for ${nextYear}`, nextYear),
    { title: `Sites${when}`, text: (count) => written(count, 9), value: (area) => areaValue("sites", lastYear, area) },
  ];
  return columns.filter((column) => column && areas.names.some((_, area) => Number.isFinite(column.value(area))));
}

function showAreaTable(onChoose) {
  const columns = areaColumns(), order = areas.names.map((_, area) => area);
  const table = byId("area-table"), more = byId("more-areas");
  const headings = ["Area", ...columns.map((column) => column.title)].map((title, n) => {
    const heading = table.tHead.rows[0].appendChild(element("th", "", n ? "n" : ""));
    heading.appendChild(element("button", title)).addEventListener("click", () => sortBy(n));
    return heading;
  });
  let shown = PAGE_ROWS;

  function rowOf(area) {
    const row = element("tr"), name = element("button", areas.names[area], "link");
    name.addEventListener("click", () => onChoose(area));
    row.appendChild(element("td", "", "text")).append(name);
    for (const { value, text, range } of columns) {
      const cell = row.appendChild(element("td", text(value(area)), "n"));
      if (range && Number.isFinite(value(area))) cell.append(element("small", range(area)));
    }
    return row;
  }

  function fill() {
    table.tBodies[0].replaceChildren(...order.slice(0, shown).map(rowOf));
    more.hidden = shown >= order.length;
    more.textContent = `Show more (${written(order.length - shown, 9)} left)`;
  }

  function sortBy(n) {
    const rising = headings[n].ariaSort ? headings[n].ariaSort === "descending" : n === 0, sign = rising ? 1 : -1;
    const { compare } = new Intl.Collator(undefined, { numeric: true }), value = columns[n - 1]?.value;
    order.sort(value
      ? (a, b) => Number.isNaN(value(a)) - Number.isNaN(value(b)) || sign * (value(a) - value(b))
      : (a, b) => sign * compare(areas.names[a], areas.names[b]));
    for (const heading of headings) heading.ariaSort = null;
    headings[n].ariaSort = rising ? "ascending" : "descending";
    fill();
  }

  more.addEventListener("click", () => {
    shown *= 4;
    fill();
  });
  sortBy(Math.min(columns.length, 1));
}
