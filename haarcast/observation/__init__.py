"""The observation layer: from a measured row to a Gaussian value with an error, and back."""
