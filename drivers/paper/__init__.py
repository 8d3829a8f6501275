"""What the paper_*.py drivers share: problems, dense references, sweeps and the report."""
