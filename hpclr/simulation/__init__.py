"""The full model under a regulator's feedback: simulation, and the feedforward that follows a reference."""
