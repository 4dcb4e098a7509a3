"""Whether the chains have mixed: R-hat, effective sample sizes, and the report."""
