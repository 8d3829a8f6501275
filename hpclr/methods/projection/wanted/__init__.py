"""What a basis can be wanted for. Each says what the basis must hold, and how errors count. See `parts.Wanted`."""
