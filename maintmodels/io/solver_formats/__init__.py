"""The text of LP and MPS files, in the part of each format that all solvers read alike."""
