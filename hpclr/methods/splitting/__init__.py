"""The paper's Lie and Strang splitting."""
