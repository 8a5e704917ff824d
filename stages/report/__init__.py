"""The `report` stage: one self-contained page from which to judge the results."""

from stages.contract import Attrs, Context, Dataset, Settings, Stage

REPORT = Dataset("report", "The results and their checks on one page", (), file="report.html")


def _build(settings: Settings, context: Context) -> Attrs:
    from stages.report.page import render_page

    # A file's name may hold bytes that are not text.
    page = render_page(context).encode("utf-8", "backslashreplace")
    context.single_file(REPORT.name).write_bytes(page)
    return {}


STAGE = Stage(
    name="report",
    summary="Show the results and their checks on one page",
    settings=Settings,
    inputs=(
        *("points", "rejected", "screened", "suspects", "parameters", "surfaces", "maps"),
        *("forecasts", "forecast_maps", "scores", "lattice", "spectra", "tests", "intervals"),
        *("area_means", "area_shapes", "readings"),
    ),
    outputs=(REPORT,),
    build=_build,
    cites_origins=True,
)
