"""Control spaces: the load that a control puts on the state equation, its norm, and its bounds."""
