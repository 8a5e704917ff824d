"""The default model: a tree of offsets, solved exactly and averaged over many frames."""
