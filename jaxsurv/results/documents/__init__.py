"""Tables and figures as values that know no format, and a writer for each format."""
