"""Plots. Each is a small record of arrays that draws itself on axes, so a Result can be pickled.

Only `canvas.render` imports matplotlib, and only when a plot is asked for.
"""
