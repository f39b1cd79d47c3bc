"""The paper's method: Algorithm 1, its trial space and its test networks."""
