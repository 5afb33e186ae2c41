"""How the vLLM proposer runs its model on this machine."""
