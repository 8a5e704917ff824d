"""A grid that a toy stage publishes as `totals`, in a coordinate system of the test's choice."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stages.contract import Column, Dataset


def publish_grid(project, shape, crs=None, corner=(0.0, 0.0), step=1.0, values=None, name="v"):
    row, col = np.indices(shape).reshape(2, -1)
    values = np.random.default_rng(0).normal(size=len(row)) if values is None else values
    x, y = corner[0] + step * col, corner[1] - step * row
    table = pa.table({"row": row, "col": col, "x": x, "y": y, name: values})
    ingest = project.stages[0].build

    def read(settings, context):
        return {"points": ingest(settings, context)["points"] | {"crs": crs}}

    def write(settings, context):
        for year in (2001, 2002):
            pq.write_table(table, context.destination("totals").file(0, year))
        return {"totals": {"grid": {"x0": corner[0], "y0": corner[1], "dx": step, "dy": step}}}

    columns = tuple(Column(each, f"The {each}") for each in table.column_names)
    project.change_stage("ingest", build=read)
    project.change_stage("total", build=write, outputs=(Dataset("totals", "Toy", columns),))
    project.run("total")
