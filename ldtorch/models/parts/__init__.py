"""The parts of a `System`: a state space, a flow, a noise and a start."""
