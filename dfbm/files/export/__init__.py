"""Write an ensemble or a store as one file: CSV, `.npy`, NetCDF or Parquet."""
