"""The standard approach: backward Euler, with an algebraic Lyapunov equation in every step."""
