"""Lay out a result's summary as the table that a journal would print."""
