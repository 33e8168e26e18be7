"""Observables, expected yields and data."""
