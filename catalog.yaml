# Runs every stage on the simulated panel in data/sample/. All keys are in docs/reference/catalog.md.
version: 1

source:                       # ingest writes points, rejected and readings
  path: data/sample/prices_*.csv
  columns: {x: lon, y: lat, year: year, value: price, site: site}
  crs: EPSG:4326
  transform: log_return       # 100 times the yearly change in log price

output: data/output

stages:
  screen: {}                  # writes screened, replaced and suspects
  basis: {}                   # writes coefficients
  fit: {method: ensemble}     # writes parameters and surfaces
  filter: {}                  # writes states and messages
  predict: {}                 # writes predictions and maps
  forecast: {horizon: 2}      # writes forecasts and forecast_maps
  areas: {}                   # writes area_means and area_shapes
  validate: {origins: 3}      # writes scores and residuals
  grid: {}                    # writes lattice
  spectrum: {}                # writes spectra, autoregressions and space_time_spectra
  fill: {}                    # writes filled
  diagnose: {}                # writes tests and whittle_fits
  bootstrap: {}               # writes intervals
  report: {}                  # writes report.html
