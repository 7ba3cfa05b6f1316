"""How we treat the machine: threads, memory, files and randomness. `ocp` shares these, but they are not public."""
