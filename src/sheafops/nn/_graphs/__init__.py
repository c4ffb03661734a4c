"""Sheaf neural networks on graphs."""

from sheafops.nn._graphs._dataset import LabeledGraph, homophily_graph
from sheafops.nn._graphs._graph import Graph
from sheafops.nn._graphs._layer import SheafLayer
from sheafops.nn._graphs._maps import ConnectionMaps, IdentityMaps, LearnedMaps
from sheafops.nn._graphs._network import GraphNetwork
from sheafops.nn._graphs._training import NodeFit, fit_nodes
from sheafops.nn._graphs._updates import (
    SheafConvolution,
    SheafDiffusion,
    SheafFlow,
    SheafPolynomial,
)

__all__ = [
    "ConnectionMaps",
    "Graph",
    "GraphNetwork",
    "IdentityMaps",
    "LabeledGraph",
    "LearnedMaps",
    "NodeFit",
    "SheafConvolution",
    "SheafDiffusion",
    "SheafFlow",
    "SheafLayer",
    "SheafPolynomial",
    "fit_nodes",
    "homophily_graph",
]
