"""Forecasts of sea surface temperature anomalies: dx = A x dt + F dW, with A from ocean currents. Time is in days."""
