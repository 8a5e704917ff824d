"""Kriging and forecasting of yearly measurements at scattered places."""
