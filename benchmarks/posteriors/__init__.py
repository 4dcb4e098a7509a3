"""Six posteriors of posteriordb (Magnusson et al.), beside NumPyro's NUTS, judged by Stan's reference moments."""
