"""The fused CPU engine: the graph as scalar operations, compiled by LLVM, with several tracks in each register."""
