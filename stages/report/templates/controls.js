// Joins the controls, the map, the search and the panel of the chosen place.
const MOST_MATCHES = 8, PICK_PIXELS = 9;
const map = new MapView(byId("map"), pick);

function showLayer() {
  const layer = layers[byId("layer").selectedIndex], at = byId("year").selectedIndex, values = layer.values(at);
  const scale = colourScale(layer, byId("same-colours").checked ? surface.years.map((_, n) => layer.values(n)) : [values]);
  byId("map-title").textContent = layer.title(at);
  showLegend(layer, scale);
  map.show({
    tiles: layer.ofSites ? [] : tilesOf(values, scale),
    siteColours: layer.ofSites ? Array.from(values, (value) => scale?.colour(value)) : null,
  });
}

function showOverlays() {
  map.show({ showsSites: byId("show-sites").checked, showsAreas: byId("show-areas")?.checked ?? false });
}

function choose(chosen, title = "", ...content) {
  byId("place").hidden = !chosen;
  byId("place-name").textContent = title;
  byId("place-content").replaceChildren(...content);
  map.show({ chosen });
}

function position([across, down]) {
  const { west, north, dx, dy, middle } = data.canvas, x = west + across * dx, y = north - down * dy;
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(dx)) + 1, 0), 20);
  if (middle === null) return `x ${x.toFixed(decimals)}, y ${y.toFixed(decimals)}`;
  const angle = (value, sides) => `${Math.abs(value).toFixed(decimals)}°${sides[+(value < 0)]}`;
  return `${angle(y, "NS")}, ${angle((x + 900) % 360 - 180, "EW")}`;
}

function areaLinks(place) {
  const pen = element("canvas").getContext("2d"), line = element("p");
  areaPaths.each.forEach((path, area) => {
    if (!pen.isPointInPath(path, ...place, "evenodd")) return;
    line.append(line.firstChild ? ", " : "In ");
    line.appendChild(element("button", areas.names[area], "link")).addEventListener("click", () => chooseArea(area));
  });
  return line;
}

function nearestSite([x, y], isWanted) {
  let nearest = { distance: Infinity };
  sites.places.forEach((place, site) => {
    const distance = Math.hypot(place[0] - x, place[1] - y);
    if (distance < nearest.distance && isWanted(site)) nearest = { site, distance };
  });
  return nearest;
}

/** A map of returns has no values in the source's units, so the nearest current site lends its own. */
function neighbourFigure(place) {
  const { site, distance } = nearestSite(place, (each) => Number.isFinite(sites.values.at(-1)[each]));
  if (!isReturn || site === undefined || cellAt(...place) === undefined) return "";
  const away = basemap ? `, ${written(distance * basemap.cellMetres / 1000, 2)} km away` : "";
  return siteFigure(site, `${data.quantity} at the nearest site${sites.thinned ? " on this page" : ""} (${sites.names[site]}${away})`);
}

function choosePlace(place, name = position(place)) {
  choose({ place }, name, areaLinks(place), cellFigure(place), neighbourFigure(place));
}

function chooseSite(site) {
  const place = sites.places[site];
  choose({ place }, `Site ${sites.names[site]}`, areaLinks(place), siteFigure(site), cellFigure(place));
}

function chooseArea(area) {
  choose({ area }, areas.names[area], ...areaFigures(area));
  map.fit(areas.given ? areas.boxes[area] : data.views[0][1], areas.given ? 2 : 1);
  byId("map").scrollIntoView({ block: "nearest" });
}

/** A site that is drawn under the pointer, or else the place itself. */
function pick(place) {
  const { site, distance } = nearestSite(place, (each) => map.scene.showsSites || map.scene.siteColours?.[each]);
  if (distance < PICK_PIXELS / map.view.zoom) chooseSite(site);
  else choosePlace(place);
}

/** Ignores case, accents and the width of Japanese letters and digits. */
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase().trim();
const visit = ([x, y]) => map.fit([x, y, x, y], 2);
const findable = [
  ...areas.names.map((name, area) => ({ name, kind: "area", open: () => chooseArea(area) })),
  ...sites.names.map((name, site) => ({ name, kind: "site", open: () => { visit(sites.places[site]); chooseSite(site); } })),
  ...(basemap?.towns ?? []).filter(([, x, y]) => cellAt(x, y) !== undefined)
    .map(([name, ...place]) => ({ name, kind: "town", open: () => { visit(place); choosePlace(place, name); } })),
];

function showMatches() {
  const query = folded(byId("search").value), key = (each) => each.key ??= folded(each.name);
  const rank = (each) => (key(each) === query) + key(each).startsWith(query);
  const matches = query ? findable.filter((each) => key(each).includes(query)).sort((a, b) => rank(b) - rank(a)) : [];
  byId("matches").replaceChildren(...matches.slice(0, MOST_MATCHES).map(({ name, kind, open }) => {
    const button = element("button", name);
    button.append(element("span", kind, "note"));
    button.addEventListener("click", () => {
      byId("matches").replaceChildren();
      open();
      byId("place").scrollIntoView({ block: "nearest" });
    });
    return button;
  }));
  if (query && !matches.length) {
    byId("matches").append(element("p", `Nothing matches.${sites.thinned ? " The page holds only a sample of the sites." : ""}`));
  }
}

byId("layer").append(...layers.map((layer) => new Option(layer.name)));
byId("year").append(...surface.years.map((year) => new Option(yearName(year) + (year > lastYear ? " forecast" : ""))));
byId("year").selectedIndex = surface.past - 1;
for (const id of ["layer", "year", "same-colours"]) byId(id).addEventListener("change", showLayer);
for (const id of ["show-sites", "show-areas"]) byId(id)?.addEventListener("change", showOverlays);
byId("zoom-in").addEventListener("click", () => map.zoomBy(2));
byId("zoom-out").addEventListener("click", () => map.zoomBy(0.5));
byId("home").addEventListener("click", () => map.fit(data.views[0][1]));
byId("views")?.addEventListener("change", ({ target }) => {
  map.fit(data.views[target.value][1], target.value === "0" ? 1 : 1.2);
  target.value = "";
});
byId("close").addEventListener("click", () => choose(null));
byId("search").addEventListener("input", showMatches);
byId("search").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && !event.isComposing) byId("matches").querySelector("button")?.click();
});
byId("typical")?.append(surfaceFigure(plainTitle, ...["mean", "reach", "reachBelow"].map((name) => floats(data.typical[name]))));
byId("whole")?.append(...areaFigures(0).filter(Boolean).slice(0, 2));
map.fit(data.views[0][1]);
showLayer();
showOverlays();
showAreaTable(chooseArea);
for (const link of document.querySelectorAll("[data-area]")) {
  link.addEventListener("click", (event) => {
    event.preventDefault();
    chooseArea(Number(link.dataset.area));
  });
}
