"""From files to Arrow tables with line numbers. `formats.open_table` is the way in."""
