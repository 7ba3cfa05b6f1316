"""What estimating and reducing the error of a mesh needs. It serves `ocp`, and is no public interface."""
