"""The command line, the catalog and the runner."""
