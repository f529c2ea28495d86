"""The public functions: from a DataFrame through an estimator and inference to a Result."""
