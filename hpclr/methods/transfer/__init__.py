"""The response of a large system from one basis for its inputs and its outputs, by the loop of projection."""
