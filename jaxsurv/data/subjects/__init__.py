"""Tables with several rows for each subject."""
