"""Payoffs written as expressions."""
