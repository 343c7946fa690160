"""Run the pipeline over files, for `fit` and `validate`."""
