"""Comparisons between exposures: curves, RMST, time lost, sensitivity and dose-response."""
