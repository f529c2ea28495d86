"""All that is judged against a life table."""
