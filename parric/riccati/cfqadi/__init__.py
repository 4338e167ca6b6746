"""The low-rank quadratic ADI iteration of Wong and Balakrishnan."""
