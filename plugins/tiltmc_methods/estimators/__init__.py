"""Estimators, which spend a run's budget."""
