"""From files and DataFrames to checked arrays. Nothing here is public."""
