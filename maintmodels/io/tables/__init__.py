"""CSV files, workbooks and DataFrames. `sheet` is the one way in, under a reader for each use."""
