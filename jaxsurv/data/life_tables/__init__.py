"""Life tables: reading them, and placing patients in them."""
