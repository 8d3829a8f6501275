"""Rational Krylov spaces: bases, poles, inner products, and the search for growing modes."""
