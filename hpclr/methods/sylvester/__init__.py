"""The steady Sylvester equation, by projection on a rational Krylov space on each side."""
