"""The empirical Haar wavelet basis of one frame, which the `basis` stage stores."""
