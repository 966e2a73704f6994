"""That path as an ONNX graph, and the check that it agrees. Start at `graph.build_graph`."""
