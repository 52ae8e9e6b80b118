"""Pair the characters of Les Misérables so that the pairs share the most chapters."""

import networkx as nx

from submod_core import select

graph = nx.les_miserables_graph()
edges = nx.to_pandas_edgelist(graph)  # with the columns source, target and weight

result = select(edges, "linear", weight="weight", degree="source,target=1")
matching = set(zip(result.table.source, result.table.target, strict=True))
print(result)

best = graph.edge_subgraph(nx.max_weight_matching(graph))
print("The blossom algorithm of networkx reaches", best.size("weight"))

# Capacities make it a b-matching, for which networkx has no algorithm.
with_hub = select(
    edges, "linear", weight="weight", degree=["source,target=1", "source,target:Valjean=3"]
)
partners = nx.from_pandas_edgelist(with_hub.table)["Valjean"]
print("With room for three, Valjean gets", ", ".join(sorted(partners)))
