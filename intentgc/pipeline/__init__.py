"""The stages of a run. Each has one file, which reads its inputs, calls the layers below, and writes its outputs."""
