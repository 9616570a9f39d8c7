"""Spend a budget in blocks of samples."""
