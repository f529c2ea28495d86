"""Machinery only: compiling, batches, devices and clusters."""
