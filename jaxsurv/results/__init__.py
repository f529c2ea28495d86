"""From arrays to people: results, tables and plots."""
