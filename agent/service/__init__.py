"""The live agent: readings in, frames through the pipeline, messages out."""
