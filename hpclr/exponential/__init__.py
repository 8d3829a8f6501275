"""The action of exp(τ E⁻¹ A) on a block."""
