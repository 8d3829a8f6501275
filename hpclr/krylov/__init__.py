"""Rational Krylov spaces, for projection and for the search for growing modes."""
