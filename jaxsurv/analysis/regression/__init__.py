"""Regression: Cox, Fine-Gray, means and lifetime risk."""
