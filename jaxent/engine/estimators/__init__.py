"""Expectations and normalising constants, with their standard errors and their derivatives."""
