"""Plots. Each is a small record of arrays that draws itself on axes, so a Result can be pickled.

matplotlib is imported only when a plot is asked for. `canvas.render` applies the user's options:
`restyling` changes the record before it is drawn, and `finishing` changes the axes afterwards.
"""
