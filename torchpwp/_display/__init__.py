"""Pictures of a result: the figure, and TensorBoard."""
