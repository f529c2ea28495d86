"""The data and the models that several families share: propensity and censoring."""
