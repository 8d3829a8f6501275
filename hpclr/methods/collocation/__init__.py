"""Exponential collocation, the time stepper for a general G."""
