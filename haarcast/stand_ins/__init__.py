"""Gaussian stand-ins for rows that are not plain measurements, by expectation propagation."""
