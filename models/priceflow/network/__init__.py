"""Networks: the graph, its generators, its cuts and its spanning trees."""
