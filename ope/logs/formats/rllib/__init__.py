"""What RLlib's `output` writes: batches in JSON, or in Parquet a row for each step.

Both become arrays, from which `steps` picks the whole episodes. A compressed column is a pickle,
and is never decoded. Axes: N episodes, S rows, D factors.
"""
