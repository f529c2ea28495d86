"""All that the families share: options, checked rows, fitting, summaries and pooling."""
