"""Treatments that change with time: the g-formula and waiting lists."""
